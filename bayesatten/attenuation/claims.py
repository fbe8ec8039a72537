"""What Gao (1997) says of his experiment."""

import pandas as pd


def claims_table(errors: pd.DataFrame, ratios: pd.DataFrame) -> pd.DataFrame:
    """Set each claim beside what the trials gave, as far as their noise levels reach."""
    wide = errors.pivot(index="z", columns="method", values="mean_error_s")

    def span(values: pd.Series, unit: str = " s") -> str:
        return f"{values.min():.3f} to {values.max():.3f}{unit}"

    rows, quiet, noisy = [], wide[wide.index <= 0.1], wide[wide.index > 0.1]
    if len(quiet):
        worst = quiet[["ratio", "gao"]].max()
        found = f"ratio up to {worst['ratio']:.3f} s, common spectrum {worst['gao']:.3f} s"
        rows.append(("For z ≤ 0.1 both methods err by under 0.05 s", found, worst.max() < 0.05))
    rows.append(
        ("The common spectrum errs by under 0.08 s at every z", span(wide["gao"]), wide["gao"].max() < 0.08)
    )
    if len(noisy):
        share = noisy["gao"] / noisy["ratio"]
        by_setting = ratios.query("z > 0.1").groupby("z")["mean_error_s"]
        change = by_setting.max() / by_setting.min()
        rows += [
            ("For z > 0.1 the ratio errs by over 0.1 s", span(noisy["ratio"]), noisy["ratio"].min() > 0.1),
            (
                "Most of its errors are over twice the common spectrum's",
                f"the latter are {span(share, '')} of them",
                (share < 0.5).mean() > 0.5,
            ),
            (
                "Reference and smoothing change them strongly (here: by a quarter)",
                f"by factors of {span(change, '')}",
                change.max() > 1.25,
            ),
        ]
    for cut in errors.query("method == 'ratio' and z == 0.3")["share_cut"]:
        rows.append(
            (
                "At z = 0.3 about a third of the points are cut (here: 25 to 42 %)",
                f"{cut:.0%}",
                0.25 <= cut <= 0.42,
            )
        )
    return pd.DataFrame(
        [(claim, found, "yes" if ok else "no") for claim, found, ok in rows],
        columns=["claim", "measured", "holds"],
    )
