import re
import tomllib
from fnmatch import fnmatch

import pytest

from tests.deploy.manifests import CHECKOUT, pods, run

DEPLOY = CHECKOUT / "deploy"
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
DOCKERFILES = ["Dockerfile", "Dockerfile.gpu"]


def test_the_dockerfiles_pass_the_linter():
    assert run("hadolint", *DOCKERFILES, cwd=DEPLOY) == ""


@pytest.mark.parametrize("name", [*DOCKERFILES, "sirfarm.def"])
def test_an_image_gets_all_that_the_wheel_is_built_from_and_extras_that_exist(name):
    text, project = (DEPLOY / name).read_text(), PROJECT["project"]
    wheel = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {"pyproject.toml", project["readme"], *project["license-files"]}
    needed |= {*wheel["packages"], *wheel["force-include"]}
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$|^    (\S+) /src/\2$", text, re.MULTILINE)
    assert {source for docker, apptainer in copies for source in (docker or apptainer).split()} == needed

    extras = ",".join(re.findall(r"^(?:ARG |    )(?:EXTRAS|CUDA)=(\S+)$", text, re.MULTILINE))
    assert set(extras.split(",")) <= project["optional-dependencies"].keys()


def test_the_build_context_keeps_the_bundled_recipes():
    lines = (CHECKOUT / ".dockerignore").read_text().splitlines()
    kept = [line[1:] for line in lines if line.startswith("!")]
    recipes = [f"recipes/{path.name}" for path in (CHECKOUT / "recipes").iterdir()]
    for path in ("LICENSE", "README.md", "pyproject.toml", "sirfarm", *recipes):
        assert any(fnmatch(path, pattern) for pattern in kept), path


@pytest.mark.parametrize("name", DOCKERFILES)
def test_an_image_has_the_pods_user_and_keeps_its_caches_where_they_can_write(name):
    text, context = (DEPLOY / name).read_text(), pods("volume")["worker"]["spec"]["securityContext"]
    assert re.findall(r"^USER (.+)", text, re.MULTILINE) == [
        f"{context['runAsUser']}:{context['runAsGroup']}"
    ]
    folders = dict(re.findall(r"(HOME|\w+_CACHE_DIR)=(\S+)", text))
    assert folders.keys() >= {"HOME", "NUMBA_CACHE_DIR"}
    assert all(folder.startswith("/tmp") for folder in folders.values())


def test_the_apptainer_scripts_are_valid_shell():
    sections = re.findall(r"^%(\w+)\n((?:    .*\n)+)", (DEPLOY / "sirfarm.def").read_text(), re.MULTILINE)
    for name in ("post", "environment", "runscript", "test"):
        run("sh", "-n", input=dict(sections)[name])
