"""The advice in words and tables, for the terminal and for its page."""

from baselines.advice.advice import RECOMMENDED, Advice, Outcome
from baselines.advice.bands import Comparison
from baselines.advice.goals import Cost, Deadline
from baselines.advice.search import PRICE_OF_PROTECTION
from baselines.advice.workload import workers_in_words
from baselines.report.requests import spoken
from baselines.report.tables import Table, percent


def headline(advice: Advice, comparison: Comparison | None) -> str:
    if comparison and comparison.bands_win:
        limits, edges = (
            ", ".join(f"{each:g}" for each in comparison.policy()[name]) for name in ("thresholds", "band_edges")
        )
        return f"Recommended: rate bands, with the limits {limits} in bands that part at {edges} requests a second."
    if not advice.load.names:
        return f"Recommended: admit a request while fewer than {advice.limits[0]:,} are waiting or being served."
    limits = ", ".join(
        f"{limit:,} for {_class(name)}" for name, limit in zip(advice.load.names, advice.limits, strict=True)
    )
    return f"Recommended: admit a request while fewer than its limit are in the system, counting all classes: {limits}."


def _class(name: str | None) -> str:
    return repr(name) if name else "the others"


def reasons(advice: Advice) -> list[str]:
    load, goal, choice, (low, high) = advice.load, advice.goal, advice.choice, advice.resampled
    lines = [
        f"Goal: {goal}.",
        f"Service: {workers_in_words(load.workers)}, {spoken(load.mean_work)} a request, so "
        f"{load.capacity:,.4g} requests a second in all. The log's mean load is {load.utilization:.0%} of that.",
        f"Durations: {load.origin}.",
    ]
    if choice.pays_for_protection:
        lines.append(
            f"A limit of {choice.lowest:,} would refuse a little less on this log, but would not protect the service "
            f"in a lasting overload. {choice.limit:,} gives up at most {100 * PRICE_OF_PROTECTION:g} points for that."
        )
    elif choice.highest is None and "capacity" in load.settings:
        lines.append(f"Limits from {choice.lowest:,} to the capacity that you set are as good on this log.")
    elif choice.highest is None:
        lines.append(
            f"On this log the goal needs no limit: any from {choice.lowest:,} up is as good. "
            f"A limit of {choice.limit:,} is there to protect the service when the load grows."
        )
    else:
        as_good = (
            f"Limits from {choice.lowest:,} to {choice.highest:,} are as good"
            if choice.lowest < choice.highest
            else "No other single limit is as good"
        )
        varies = f"{low:,} or more" if high is None else f"from {low:,} to {high:,}" if low < high else f"{low:,}"
        lines.append(f"{as_good} on this log. With its stretches drawn anew, the best is {varies}.")
    if needed := advice.workers_needed:
        lines.append(f"With no refusals, a {goal.label} within {goal.seconds:g} s takes {workers_in_words(needed)}.")
    return lines


def tables(advice: Advice, comparison: Comparison | None) -> list[Table]:
    goal, (first, last) = advice.goal, advice.worst_stretch
    extra = {"Cost": lambda each: f"{each.loss:.4g}"} if isinstance(goal, Cost) else {}
    extra |= (
        {"In time": lambda each: percent(1 - each.refusal_rate - each.late_rate)} if isinstance(goal, Deadline) else {}
    )
    extra |= {"Value lost": lambda each: percent(each.loss)} if advice.load.names and not isinstance(goal, Cost) else {}
    header = ["Refused", "Worst stretch", goal.label, "Worst stretch"]

    def figures(each: Outcome) -> list[str]:
        return [
            percent(each.refusal_rate),
            percent(each.worst_refusal_rate),
            spoken(each.percentile),
            spoken(each.worst_percentile),
        ]

    names = {RECOMMENDED: "single limit"} if comparison and comparison.bands_win else {}
    rows = [
        [names.get(each.rule, each.rule), f"×{each.load:g}", *figures(each), *(cell(each) for cell in extra.values())]
        for each in advice.outcomes
    ]
    caption = f"The whole log, replayed. The {goal.label} is that of admitted requests, from arrival to response."
    notes = (
        f"Stretches have equally many requests. The hardest is from {spoken(first)} to {spoken(last)} into the log.",
        "The adaptive controllers have their published settings, but for bounds and a timeout that fit this service.",
    )
    found = [Table("What each rule does", caption, ["Rule", "Load", *header, *extra], rows, notes)]
    if advice.by_class:
        by_class = zip(advice.by_class, advice.load.values, advice.limits, strict=True)
        rows = [[_class(each.rule), f"{value:g}", str(limit), *figures(each)] for each, value, limit in by_class]
        found.append(Table("By class", "Under the recommended limits.", ["Class", "Value", "Limit", *header], rows))
    return found + ([_bands(comparison)] if comparison else [])


def every_limit(advice: Advice) -> Table:
    rows = [
        [str(limit), percent(each.refusal_rate), spoken(each.percentile), spoken(each.worst_percentile)]
        for limit, each in advice.curve.items()
    ]
    return Table("Single limits", "At today's load.", ["Limit", "Refused", advice.goal.label, "Worst stretch"], rows)


def _bands(comparison: Comparison) -> Table:
    rules = comparison.rules.values()
    rows = [["Thresholds", *(", ".join(map(str, rule.thresholds)) or "none" for rule in rules)]]
    measures = {
        "cost": "Cost",
        "refusal_rate": "Refused, %",
        "mean_delay": "Mean delay, s",
        "p99_delay": "p99 delay, s",
    }
    for field, title in measures.items():
        figures = ([_figure(each * (100 if "%" in title else 1)) for each in getattr(rule, field)] for rule in rules)
        rows.append([title, *("{} ({}–{})".format(*each) for each in figures)])
    edges = ", ".join(f"{edge:g}" for edge in comparison.settings["band_edges"]) or "no rate"
    notes = f"The bands part at {edges} a second.", comparison.reason
    return Table("Rate bands", "Over the whole log, with 95% intervals.", ["", *comparison.rules], rows, notes)


def _figure(value: float) -> str:
    return f"{value:.3g}" if value < 1000 else f"{value:.0f}"
