"""The part of the report that lets a reader repeat the run: the priors, a script, and the facts of the machine."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jaxroy.analysis.tables import effects
from jaxroy.data.errors import listing
from jaxroy.data.files.writing import plain
from jaxroy.inference.fit import Fit
from jaxroy.inference.sampling import sample
from jaxroy.models import FAMILIES, family_of
from jaxroy.output.record import WITHHELD

_MOST_TERMS = 100


def priors(record: dict[str, Any], terms: dict[str, str]) -> list[dict[str, Any]]:
    """Each prior's law in words, and a table of the settings that differ from term to term."""
    found = []
    for name, prior in plain(record).items():
        settings = dict(prior) if isinstance(prior, dict) else {"distribution": _text(prior)}
        law = settings.pop("distribution", "")
        columns = {key: value for key, value in settings.items() if isinstance(value, dict)}
        if all(len(set(map(_text, column.values()))) == 1 for column in columns.values()):  # the same for every term
            settings |= {key: next(iter(column.values())) for key, column in columns.items()}
            columns = {}
        labels = list(dict.fromkeys(label for column in columns.values() for label in column))
        shared = [
            f"{key}{':' if isinstance(value, str) else ' ='} {_text(value)}"
            for key, value in settings.items()
            if key not in columns
        ]
        rows = {label: _cells([column.get(label, "") for column in columns.values()]) for label in labels[:_MOST_TERMS]}
        found.append(
            {
                "name": name,
                "meaning": terms.get(name, ""),
                "law": "; ".join(filter(None, [law, ", ".join(shared)])),
                "columns": list(columns),
                "rows": rows,
                "size": len(labels),
            }
        )
    return found


def formulas(options: dict[str, Any]) -> list[tuple[str, str]]:
    """The model's formulas, by the arguments that gave them."""
    listed = {name: value if isinstance(value, list | tuple) else [value] for name, value in options.items()}
    return [(name, part) for name, parts in listed.items() for part in parts if isinstance(part, str) and "~" in part]


def script(config: dict[str, Any]) -> str:
    """Python that repeats the run, from the config of its record."""
    options = dict(config["model"])
    kind = options.pop("kind")
    lines = ["import jaxroy as jr", ""]
    if kind not in FAMILIES:
        lines.append("# model: your own, as it was fitted")
    elif "simulate" in config:
        lines.append(_call("data = jr.simulate", repr(kind), config["simulate"]))
    elif "data" in config:
        lines.append(f"data = {config['data']!r}")
    else:
        lines.append("# data: the table that was fitted")
    if kind in FAMILIES:
        lines.append(_call(f"model = jr.{kind}", "data", _changed(options, family_of(kind).construct)))
    settings = {"seed": config["sampler"]["seed"]} | _changed(config["sampler"], sample)
    lines.append(_call("fit = jr.sample", "model", settings))
    lines.append(_call("effects = jr.effects", "fit", _changed(config.get("effects", {}), effects)))
    return "\n".join(lines)


def facts(fit: Fit, record: dict[str, Any]) -> dict[str, str]:
    rows, device, config = fit.model.rows, record["device"], record["config"]
    dropped = listing([f"{reason}: {count:,}" for reason, count in rows.reasons.items()], 20)
    tuning = {key.replace("_", " "): value for key, value in fit.sampler.items() if key != "kernel"}
    drawn = f"{fit.shape[0] * fit.shape[1]:,} independent draws"
    if "diverging" in fit.stats:
        tuning["divergent transitions"] = int((fit.stats["diverging"] > 0).sum())
    return {
        **({"Data": config["data"]} if "data" in config else {}),
        "Rows": f"{rows.used:,} used of {rows.given:,}" + (f" (dropped for {dropped})" if dropped else ""),
        "Sampler": drawn if fit.independent else f"{fit.sampler['kernel']}: {_text(plain(tuning))}",
        "Seconds": ", ".join(f"{phase} {seconds:.1f}" for phase, seconds in record["seconds"].items()),
        "Device": f"{device['count']} × {device['kind']}",
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }


def _changed(options: dict[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    defaults = {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}
    return {key: value for key, value in options.items() if key not in defaults or plain(value) != plain(defaults[key])}


def _call(start: str, first: str, options: dict[str, Any]) -> str:
    arguments = [first, *(f"{key}={_code(value)}" for key, value in options.items())]
    line = f"{start}({', '.join(arguments)})"
    return line if len(line) <= 88 else "\n    ".join([f"{start}(", *(f"{part}," for part in arguments)]) + "\n)"


def _code(value: Any) -> str:
    return repr(plain(value)).replace(repr(WITHHELD), "...")


def _cells(values: list[Any]) -> list[str]:
    """A mean that is rounding error beside its SD is shown as zero."""
    largest = max((abs(value) for value in values if isinstance(value, float)), default=0)
    return [_text(0 if isinstance(value, float) and abs(value) < 1e-10 * largest else value) for value in values]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return listing([f"{key} {_text(item)}" for key, item in value.items()], 12)
    if isinstance(value, list):
        return f"[{listing([_text(item) for item in value[:12]] + value[12:], 12)}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
