"""The commands of docs/kubernetes.md, as they are printed there."""

from itertools import pairwise

from markdown_it import MarkdownIt

from tests.deploy.manifests import CHECKOUT

START, BUCKET, FOLLOW = "Starting", "A bucket", "Following the Job"
CHANGE, VERIFY, FETCH, REMOVE = (
    "Changing the recipe",
    "Verifying the dataset",
    "Fetching the dataset",
    "Cleaning up",
)
SET_UP = "A run on Kubernetes"
RUN_BY_THE_RIG = (SET_UP, START, BUCKET, FOLLOW, CHANGE, VERIFY, FETCH, REMOVE)


def printed_commands():
    """The shell blocks of the page, by the heading above them."""
    tokens = MarkdownIt().parse((CHECKOUT / "docs" / "kubernetes.md").read_text(encoding="utf-8"))
    scripts, heading = {}, ""
    for before, token in pairwise(tokens):
        if before.type == "heading_open":
            heading = token.content
        elif token.type == "fence" and token.info == "sh":
            scripts[heading] = scripts.get(heading, "") + token.content
    return scripts
