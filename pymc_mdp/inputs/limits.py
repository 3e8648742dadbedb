"""Sizes that are refused before anything of that size is allocated."""

MOST_COEFFICIENTS = 12_000
MOST_DRAWN_VALUES = 500_000_000


def check_columns(count: int) -> None:
    if count > MOST_COEFFICIENTS:
        raise ValueError(
            f"The design would have {count:,} columns; the limit is {MOST_COEFFICIENTS:,}, as the "
            "result holds their full covariance matrix. Use fewer columns or levels."
        )


def check_draws(n_draws: int, width: int, what: str = "coefficients") -> None:
    if n_draws * width > MOST_DRAWN_VALUES:
        raise ValueError(
            f"{n_draws:,} draws of {width:,} {what} would take {8e-9 * n_draws * width:,.1f} GB; "
            f"the limit is {MOST_DRAWN_VALUES:,} values. Fit with fewer draws or chains, or use "
            f"fewer {what}."
        )
