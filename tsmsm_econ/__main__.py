"""`python -m tsmsm_econ`: the tensor model's summary on the shipped democracy panel."""

from . import TensorMSM, datasets


def main() -> None:
    """Fit the effect of democracy on 100 log GDP per capita, and print the summary."""
    model = TensorMSM.from_formula(
        "log_gdp ~ democracy + EntityEffects + TimeEffects",
        datasets.load_democracy(),
        entity="country",
        time="year",
        propensity="democracy ~ lag(democracy) + lag(log_gdp) + lag(log_gdp, 2)",
        history=3,
    )
    print(model.fit(reps=199, seed=0).summary())


if __name__ == "__main__":
    main()
