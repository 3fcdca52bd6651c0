"""A carrier's tariff, and settings whose trunk `trunk-a` has it as its cost plan."""


def carrier_plan(folder, name="carrier", currency="EUR", mobile="0.0333", more=""):
    path = folder / f"{name}.toml"
    path.write_text(
        f'currency = "{currency}"\nplaces = 4\nrounding = "up"\nincrement = "30/6"\n'
        '[[rate]]\nname = "Netherlands"\nto = "+31"\nper_minute = "0.01"\n'
        f'[[rate]]\nname = "Netherlands mobile"\nto = "+316"\nper_minute = "{mobile}"\n{more}'
    )
    return str(path)
