from jaxroy.cli import script

script()
