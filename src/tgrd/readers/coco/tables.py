"""COCO's lists of images, annotations and categories, where a script has written an object instead."""

import re


def as_list(table: dict, key: str) -> list:
    """List the entries of an object whose keys are their ids, or for annotations their images' ids."""
    if {"id", "image_id"} & table.keys() and {"name", "file_name", "category_id"} & table.keys():
        return [table]  # one entry, as MATLAB and PowerShell write a list of one
    entries = []
    for written, value in table.items():
        id = int(written) if re.fullmatch(r"0|[1-9]\d{0,17}", written) else written
        if isinstance(value, list) and key == "annotations":
            entries += [{"image_id": id} | each if isinstance(each, dict) else each for each in value]
        elif isinstance(value, str) and key != "annotations":
            entries.append({"id": id, "name" if key == "categories" else "file_name": value})
        elif type(value) is int and key == "categories":
            entries.append({"id": value, "name": written})
        else:
            entries.append({"id": id} | value if isinstance(value, dict) else value)
    return entries
