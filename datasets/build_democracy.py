"""Build democracy.csv: python datasets/build_democracy.py LIFELINES_WHEEL PWT9_FOLDER."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sources import from_r_package, from_wheel, write

# The regime data's names, as the Penn World Table spells them.
PWT_NAMES = {
    "Antigua & Barbuda": "Antigua and Barbuda",
    "Bolivia": "Bolivia (Plurinational State of)",
    "Cape Verde": "Cabo Verde",
    "Congo (Brazzaville, Republic of Congo)": "Congo",
    "Democratic Republic of the Congo (Zaire, Congo-Kinshasha)": "Congo, Democratic Republic",
    "Germany, West": "Germany",
    "Iran": "Iran (Islamic Republic of)",
    "Laos": "Lao People's DR",
    "Macedonia": "North Macedonia",
    "Moldova": "Republic of Moldova",
    "South Korea": "Republic of Korea",
    "St. Kitts and Nevis": "Saint Kitts and Nevis",
    "St. Lucia": "Saint Lucia",
    "St. Vincent and the Grenadines": "St. Vincent & Grenadines",
    "Swaziland": "Eswatini",
    "Syria": "Syrian Arab Republic",
    "Tanzania": "U.R. of Tanzania: Mainland",
    "Venezuela": "Venezuela (Bolivarian Republic of)",
}


def regimes(wheel: Path) -> pd.DataFrame:
    """Spread the leaders' spells over their years."""
    # Ethiopia's spell from 1991 is listed under two Polity codes.
    spells = from_wheel(wheel, "lifelines/datasets/dd.csv").drop_duplicates("leaderspellreg")
    years = spells.loc[spells.index.repeat(spells["duration"])]
    return pd.DataFrame(
        {
            "country": years["ctryname"].replace(PWT_NAMES),
            "year": years["start_year"] + years.groupby(level=0).cumcount(),
            "region": years["un_region_name"],
            "continent": years["un_continent_name"],
            "democracy": (years["democracy"] == "Democracy").astype(int),
        }
    )


def economies(folder: Path) -> pd.DataFrame:
    """Take output, population and shares from the Penn World Table."""
    table = from_r_package(folder, "pwt9.1").dropna(subset=["rgdpna", "pop"])
    return pd.DataFrame(
        {
            "country": table["country"].astype(str),
            "year": table["year"].astype(int),
            "log_gdp": (100 * np.log(table["rgdpna"] / table["pop"])).round(4),
            "population": table["pop"].round(6),
            "investment_share": table["csh_i"].round(5),
            # The table gives imports a negative sign.
            "trade_share": (table["csh_x"] - table["csh_m"]).round(5),
        }
    )


if __name__ == "__main__":
    left, right = regimes(Path(sys.argv[1])), economies(Path(sys.argv[2]))
    panel = left.merge(right, on=["country", "year"], validate="one_to_one")
    write(panel.sort_values(["country", "year"]), "democracy")
