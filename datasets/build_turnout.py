"""Build turnout.csv: python datasets/build_turnout.py FECT_FOLDER."""

import sys
from pathlib import Path

from sources import from_r_package, write

NAMES = {"abb": "state", "policy_edr": "edr", "policy_mail_in": "mail_in", "policy_motor": "motor"}

if __name__ == "__main__":
    panel = from_r_package(Path(sys.argv[1]), "turnout").rename(columns=NAMES)
    whole = dict.fromkeys(["year", "edr", "mail_in", "motor"], int)
    write(panel.astype(whole).round({"turnout": 6}), "turnout")
