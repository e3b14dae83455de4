"""Formulas: parsed by formulaic, and confined to columns, arithmetic, comparisons and the listed transforms."""

import ast
import itertools
import keyword
import re
import unicodedata
import warnings
from dataclasses import dataclass
from typing import Any

from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from jaxroy.data.errors import ForbiddenFormula, InputError, first_line, shown
from jaxroy.data.formulas import expression
from jaxroy.data.formulas.dialects import translate
from jaxroy.data.formulas.terms import expand
from jaxroy.data.limits import MOST_FORMULA_CHARACTERS, MOST_NESTING

_QUOTED = re.compile(r"""`([^`]+)`|\bQ\(\s*(?:'([^']+)'|"([^"]+)")\s*\)|'([^']*)'|"([^"]*)\"""")
_STAND_IN = re.compile(r"_quoted(\d+)_")
_SYMBOLS = str.maketrans({"−": "-", "–": "-", "∼": "~", "〜": "~", "×": "*", "^": "**"})


@dataclass(frozen=True)
class Equation:
    """A checked formula."""

    role: str  # the argument that it came from, for messages
    text: str
    response: Any  # formulaic's left side, or None
    terms: Any  # formulaic's right side, in which each factor is a name to look up
    response_columns: tuple[str, ...]
    term_columns: tuple[str, ...]
    expressions: dict[str, ast.expr]  # what each of those names stands for
    remarks: tuple[str, ...] = ()  # warnings about what the text means
    nested: tuple[tuple[str, str], ...] = ()  # the terms written a/b

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.response_columns, *self.term_columns)

    @property
    def response_name(self) -> str:
        return str(self.response[0].factors[0].expr)


def parse(role: str, text: Any, *, response: bool = True) -> Equation:
    """Check `text`, which has a left side if and only if `response`."""
    shape = '"y ~ x1 + x2"' if response else '"~ x1 + x2"'
    if not isinstance(text, str):
        raise InputError(f"{role} must be a formula such as {shape}, not {shown(text)}.")
    if len(text) > MOST_FORMULA_CHARACTERS:
        raise InputError(
            f"The {role} formula has {len(text):,} characters; the limit is {MOST_FORMULA_CHARACTERS:,}. "
            "Use C() for a set of dummies, or shorter names."
        )
    plain, quoted = _set_quotes_aside(text)
    refusal = InputError
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's remarks on odd syntax
            return _equation(role, text, plain, quoted, response, shape)
    except (RecursionError, MemoryError):
        problem = "an expression chains too many operations"
    except (InputError, FormulaicError, SyntaxError, ValueError, TypeError) as error:
        refusal = ForbiddenFormula if isinstance(error, ForbiddenFormula) else InputError
        problem = str(error) if isinstance(error, InputError) else first_line(getattr(error, "msg", error))
    except (AttributeError, LookupError, StopIteration):  # how formulaic's parser fails on some stray operators
        problem = f"it must look like {shape}"
    raise refusal(f"Cannot use the {role} formula {shown(text, 200)}: {_restore(problem, quoted).rstrip('.')}.")


def as_term(column: str) -> str:
    """A column's name as a formula must write it."""
    return column if column.replace(".", "_").isidentifier() and not keyword.iskeyword(column) else f"`{column}`"


def _equation(role: str, text: str, plain: str, quoted: list[tuple[bool, str]], response: bool, shape: str) -> Equation:
    _check_characters(plain)
    formula, remarks, nested = expand(translate(plain))
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", formula)
    if isinstance(right, tuple):
        raise InputError("it cannot have parts divided by |. Units, periods and random effects are separate arguments")
    single = isinstance(left, SimpleFormula) and len(left) == 1 and len(left[0].factors) == 1 and left[0].degree == 1
    if (not single if response else left is not None) or not isinstance(right, SimpleFormula):
        raise InputError(f"it must look like {shape}")
    expressions: dict[str, ast.expr] = {}
    left, left_columns = _look_up(left, quoted, expressions) if left is not None else (None, ())
    right, right_columns = _look_up(right, quoted, expressions)
    notes = tuple(_restore(remark, quoted) for remark in remarks)
    ratios = tuple((_restore(parent, quoted), _restore(child, quoted)) for parent, child in nested)
    equation = Equation(role, text, left, right, left_columns, right_columns, expressions, notes, ratios)
    if response and any(term == equation.response[0] for term in right):
        raise InputError(f"{equation.response_name} is on both sides. Remove it from the right")
    if response and expression.called(expressions[equation.response_name]) in ("C", *expression.BASES):
        raise InputError("its left side must give one number a row")
    return equation


def _set_quotes_aside(text: str) -> tuple[str, list[tuple[bool, str]]]:
    """The text with a plain word for each quotation, and each as (whether it names a column, its content)."""
    quoted: list[tuple[bool, str]] = []

    def stand_in(match: re.Match[str]) -> str:
        group = match.lastindex or 0
        return set_aside(group <= 3, match[group].strip())

    def set_aside(column: bool, content: str) -> str:
        if column and _is_word(content):
            return f" {content} "
        item = column, content
        quoted.extend([item] * (item not in quoted))
        return f" _quoted{quoted.index(item)}_ "

    plain = _QUOTED.sub(stand_in, unicodedata.normalize("NFC", text))
    plain = re.sub(r"\W", lambda match: unicodedata.normalize("NFKC", match[0]), plain).translate(_SYMBOLS)
    plain = re.sub(r"[\w.]+", lambda word: set_aside(True, word[0]) if _is_keyword_column(word) else word[0], plain)
    return " ".join(plain.split()), quoted


def _is_keyword_column(word: re.Match[str]) -> bool:
    """Whether this is a name, such as yield or is.poor, that Python reserves but that stands where a column does."""
    if word[0] in ("True", "False", "None") or not any(map(keyword.iskeyword, word[0].split("."))):
        return False
    if "." in word[0]:
        return True
    before, after = word.string[: word.start()], word.string[word.end() :]
    if word[0] in ("and", "or", "in"):
        return not re.search(r"[\w.)\]}%]\s*$", before[-200:])
    return word[0] != "not" and not re.match(r"\s*[(\[]|\s+(?!(and|or|in|not)\b)[\w.]", after)


def _is_word(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")


def _restore(text: str, quoted: list[tuple[bool, str]]) -> str:
    def original(match: re.Match[str]) -> str:
        if int(match[1]) >= len(quoted):
            return match[0]
        column, content = quoted[int(match[1])]
        return repr(content) if not column else content if content.isidentifier() else f"`{content}`"

    return _STAND_IN.sub(original, text)


def _check_characters(plain: str) -> None:
    steps = (1 if character in "([{" else -1 for character in plain if character in "()[]{}")
    depths = [0, *itertools.accumulate(steps)]
    if max(depths) > MOST_NESTING:
        raise InputError(f"it has {max(depths):,} levels of nesting; the limit is {MOST_NESTING}")
    if min(depths) < 0 or depths[-1]:
        raise InputError("its brackets do not pair up")
    if odd := re.search(r"[^\w ~+\-*/:()\[\]{},.=<>!&|%]", plain):
        if odd[0] in "`'\"":
            raise InputError(f"a {odd[0]} is not closed")
        raise InputError(f"it cannot have {odd[0]!r}. Write interactions with : or *, and odd names in `backticks`")
    if re.search(r"(?<![\w.])\.(?![\w.])", plain):
        raise InputError("a dot for all other columns is not supported. Name them")
    for words in re.finditer(r"(?<![\w.])([\w.]+) (?=([\w.]+))", plain):
        if not any(keyword.iskeyword(word) for word in words.groups()):
            raise InputError(f"{words[0]}{words[2]} needs a + between the words or, as one name, `backticks` around it")


def _look_up(
    side: Any, quoted: list[tuple[bool, str]], expressions: dict[str, ast.expr]
) -> tuple[Any, tuple[str, ...]]:
    """The terms with each factor as a name, which joins `expressions`; and the columns that they read."""
    factors: dict[Factor, Factor] = {}
    columns: list[str] = []
    for factor in dict.fromkeys(factor for term in side for factor in term.factors):
        if factor.eval_method.value == "literal":
            float(factor.expr)
            factors[factor] = factor
            continue
        bare = factor.eval_method.value == "lookup"
        tree = _Unquote(quoted).visit(ast.Name(factor.expr) if bare else ast.parse(factor.expr, mode="eval").body)
        if not (used := expression.check(tree)):
            raise InputError(f"{factor.expr[:60]} uses no column. A name with spaces or symbols goes in `backticks`")
        plain = isinstance(tree, ast.Name) and tree.id not in ("1", "Intercept")
        name = tree.id if plain else f"`{tree.id}`" if isinstance(tree, ast.Name) else _restore(factor.expr, quoted)
        if ast.dump(expressions.setdefault(name, tree)) != ast.dump(tree):
            raise InputError(f"{name} is both a column's name and an expression. Rename the column")
        factors[factor] = Factor(name, eval_method="lookup")
        columns += used
    terms = dict.fromkeys(Term(factors[factor] for factor in term.factors) for term in side)
    return SimpleFormula(list(terms), _ordering="none"), tuple(dict.fromkeys(columns))


class _Unquote(ast.NodeTransformer):
    def __init__(self, quoted: list[tuple[bool, str]]) -> None:
        self.nodes = {f"_quoted{position}_": item for position, item in enumerate(quoted)}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        column, content = self.nodes.get(node.id, (True, node.id))
        return ast.Name(content, ast.Load()) if column else ast.Constant(content)
