"""Settings above a table that change what it means, as Siglent's Bode plots write them."""

import re


def check_settings(lines: list[str], points: int) -> None:
    for line in lines:
        stated = re.fullmatch(r"\W*number.of.points\W+(\d+)(?:[.,]0*)?\W*", line, re.IGNORECASE)
        if stated and int(stated[1]) != points:
            raise ValueError(
                f"the settings say {stated[1]} points but the table has {points}: "
                "the file is truncated or was edited"
            )
        if re.fullmatch(r"\W*amplitude.mode\W+vout\W*", line, re.IGNORECASE):
            raise ValueError(
                "Amplitude Mode is Vout, so the table holds the output's level and not a gain: "
                "save it again with Amplitude Mode Vout/Vin"
            )
