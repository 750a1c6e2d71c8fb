import tsmsm_econ as tm
from tsmsm_econ.__main__ import main


def test_democracy_matches_known_history():
    data = tm.datasets.load_democracy()
    assert (data["country"].nunique(), len(data)) == (170, 7452)
    assert not data.duplicated(["country", "year"]).any()
    regime = data.set_index(["country", "year"])["democracy"]
    assert [regime["Chile", year] for year in (1972, 1973, 1989, 1990)] == [1, 0, 0, 1]
    assert regime["Republic of Korea", 2000] == regime["Germany", 1960] == 1


def test_the_demonstration_prints_the_tensor_models_summary_on_democracy(capsys):
    main()
    printed = capsys.readouterr().out
    assert "Effect of democracy on log_gdp" in printed
    assert "marginal likelihood" in printed
    assert len(printed.splitlines()) <= 60


def test_the_other_panels_have_their_published_shapes():
    wages, turnout = tm.datasets.load_union_wages(), tm.datasets.load_turnout()
    assert wages.groupby("person").size().value_counts().to_dict() == {8: 545}
    assert (turnout["state"].nunique(), turnout["year"].nunique()) == (47, 24)
    assert turnout.groupby("state")["edr"].max().sum() == 9
    assert (turnout.groupby("state")["edr"].diff().dropna() >= 0).all()
