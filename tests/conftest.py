LONGEST = [
    "whole",
    "small",
    "slurm",
    "merges",
    "nodes",
    "projects",
    "trajectory",
]  # groups that share slow work


def pytest_collection_modifyitems(items):
    """Each worker starts with one of the two longest groups, and the quick tests even out the rest."""

    def rank(item):
        group = item.get_closest_marker("xdist_group")
        return LONGEST.index(group.args[0]) if group else len(LONGEST)

    items.sort(key=rank)
