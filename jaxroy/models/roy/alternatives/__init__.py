"""A choice among three or more: the multinomial switching regression."""
