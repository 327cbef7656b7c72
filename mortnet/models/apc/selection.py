"""Describes which terms the group penalty chose, along its path and for each horizon."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import Tensor

from mortnet.core.description import Factor
from mortnet.data.axes import Axes
from mortnet.data.container import largest_first
from mortnet.data.log_rates import gap_warnings
from mortnet.errors import counted
from mortnet.models.apc.age_functions import AgeFunction, age_functions, formula
from mortnet.models.apc.description import IndexDescription
from mortnet.models.apc.settings import why_no_cohorts
from mortnet.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TERMS_DRAWN = 10


class SelectionDescription(IndexDescription):
    @cached_property
    def _functions(self) -> list[AgeFunction]:
        return age_functions(self.model.settings.bases, self.data.axes)

    def _described(self, model: Any) -> list[tuple[list[str], str]]:
        """Return the chosen terms' words and the formula, for each cause."""
        size = model.level.new_zeros(len(self.data.causes), len(self._functions) + 1)
        size[:, model.bases] = model.period_index.abs().sum(2)
        size[:, -1] = model.cohort_index.abs().sum(1)
        return [_describe(row, self._functions, self.data.axes) for row in size]

    def chosen_terms(self, steps: int) -> pd.DataFrame:
        rows = []
        for stage, stage_steps in self.model.stages(steps):
            penalty = float(stage.penalty[0])
            for cause, (words, written) in zip(self.data.causes, self._described(stage), strict=True):
                has_cohort = "cohort" in words
                terms = len(words) - has_cohort, has_cohort, " ".join(words), written
                for step in stage_steps:
                    horizon = (step + 1) * self.data.year_step
                    rows.append((horizon, cause, penalty, *terms))
        return pd.DataFrame(
            rows, columns=["horizon", "cause", "penalty", "period_terms", "cohort", "terms", "formula"]
        )

    def _chosen(self, model: Any) -> dict[str, Any]:
        """Return the formula and the words of the terms, for each cause if there are several."""
        data = self.data
        words, formulas = zip(*self._described(model), strict=True)
        return {
            key: dict(zip(data.causes, values, strict=True)) if data.axes.by_cause else values[0]
            for key, values in (("formula", formulas), ("selected_terms", words))
        }

    def _chosen_periods(self) -> tuple[Tensor, tuple[int, ...]]:
        """Return a mask [term] of the period terms that any cause uses, and their numbers in the formula."""
        chosen = self.model.period_index.any(2).any(0)
        return chosen, tuple((self.model.bases[chosen] + 1).tolist())

    def indices(self, steps: int) -> list[Factor]:
        """Return the projected indices of the chosen terms only, under their numbers in the formula."""
        chosen, numbers = self._chosen_periods()
        (index,) = super().indices(steps)
        assert index.sd is not None
        return [replace(index, values=index.values[:, chosen], sd=index.sd[:, chosen], components=numbers)]

    def factors(self) -> list[Factor]:
        """Return the factors of the chosen terms only, under their numbers in the formula."""
        model = self.model
        chosen, numbers = self._chosen_periods()
        kept = {name: getattr(model, name)[:, chosen] for name in ("age_loading", "period_index")}
        if not model.cohort_index.any():
            kept["cohort_index"] = model.cohort_index[..., :0]
        return [
            factor if factor.name.startswith("cohort") else replace(factor, components=numbers)
            for factor in self.factors_of(model.view(kept))
        ]

    def summary(self) -> dict[str, Any]:
        summary = self._chosen(self.model)
        penalties = self.model.penalty.tolist()
        step = self.data.year_step
        if len(set(penalties)) > 1:
            summary["by_horizon"] = [
                {"horizons": [step * (own[0] + 1), step * (own[-1] + 1)], "penalty": penalties[own[0]]}
                | self._chosen(stage)
                for stage, own in self.model.stages(len(penalties))
            ]
        return summary

    def notes(self) -> list[tuple[str, str]]:
        summary = self.summary()
        lines: list[tuple[str, str]] = []
        for part in summary.get("by_horizon", [summary]):
            ahead = "-".join(map(str, dict.fromkeys(part.get("horizons", ()))))
            formulas = part["formula"] if self.data.axes.by_cause else {"": part["formula"]}
            for cause, text in formulas.items():
                of = ", ".join(filter(None, [ahead and f"horizon {ahead}", cause]))
                note = Notice("formula", f"{of}: {text}" if of else text, topic=f"formula:{of}")
                lines.append(("formula", note))
        return lines

    def tables(self) -> dict[str, pd.DataFrame]:
        model = self.model
        words = [*(function.word for function in self._functions), "cohort"]
        path = []
        sizes = []
        for point, cause in model.path_converged.nonzero().tolist():
            where = float(model.path_penalty[point]), self.data.causes[cause]
            size = model.path_size[point, cause]
            squares = float(model.path_squares[point, cause])
            written = _describe(size, self._functions, self.data.axes)[1]
            path.append((*where, int(size[:-1].count_nonzero()), bool(size[-1]), squares, written))
            sizes += [(*where, words[term], float(size[term])) for term in size.nonzero()[:, 0].tolist()]
        return {
            "penalty_path": pd.DataFrame(
                path, columns=["penalty", "cause", "period_terms", "cohort", "rss", "formula"]
            ),
            "term_sizes": pd.DataFrame(sizes, columns=["penalty", "cause", "term", "size"]),
        }

    def plots(self) -> dict[str, "Figure"]:
        from mortnet.charts.tables import line_chart

        if (rows := self.tables()["term_sizes"]).empty:
            return super().plots()
        cause = min(set(rows["cause"]), key=largest_first(self.data).index)
        sizes = rows[rows["cause"] == cause].pivot(index="penalty", columns="term", values="size").fillna(0)
        path = line_chart(
            sizes[sizes.max().nlargest(_TERMS_DRAWN).index], "Penalty", "Size of the term", log=True
        )
        title = f"Penalty path: {cause}" if self.data.axes.by_cause else "Penalty path"
        return {title: path} | super().plots()

    def _zero_warnings(self) -> list[Notice]:
        settings = self.model.settings
        zeros = int((self.data.rates == 0).sum())
        if settings.weighting != "equal" or not zeros:
            return []
        opening = f"zero deaths in {counted(zeros, 'cell')}"
        if settings.zeros == "omit":
            text = f"{opening}: they get no weight, which biases the rates upwards"
            return [Notice("zeros", text, "model.weighting=poisson counts them", topic="zeros_omitted")]
        return [Notice("zeros", f"{opening}: each counts as half a death")]

    def warnings(self) -> list[str]:
        model = self.model
        data = self.data
        messages: list[str] = [*self._zero_warnings(), *gap_warnings(data)]
        if model.settings.cohort == "auto" and (reason := why_no_cohorts(data.axes)):
            messages.append(Notice("cohorts_unused", f"no cohort term is considered: {reason}"))
        if (models := len(model.penalty.unique())) > 1:
            text = (
                f"the forecast joins {models} models, each chosen for its horizons, and may jump between them"
            )
            advice = "one penalty, as from cv.horizons=last, gives a smooth one"
            messages.append(Notice("joined_models", text, advice))
        if hasattr(model, "path_converged") and model.converged and not model.path_converged.all():
            stop = model.path_penalty[~model.path_converged.all(1)].max()
            text = f"the fit converged, but the table of its penalty path ends before {float(stop):.3g}"
            advice = "raise model.max_sweeps for the rest"
            messages.append(Notice("not_converged", text, advice, topic="penalty_path"))
        return [*messages, *super().warnings()]


def _describe(size: Tensor, functions: list[AgeFunction], axes: Axes) -> tuple[list[str], str]:
    """Return the chosen terms' words and the formula, from the size of each basis and then of the cohort."""
    period = [(term + 1, functions[term]) for term in size[:-1].nonzero()[:, 0].tolist()]
    cohort = age_functions(["constant"], axes)[0] if size[-1] else None
    words = [function.word for _, function in period] + ([] if cohort is None else ["cohort"])
    return words, formula("log m", True, period, cohort)
