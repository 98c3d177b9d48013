import re

from support import ROOT

README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_example_prints_what_the_readme_shows(capsys):
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", README, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out.split() == shown.split()


def test_the_links_exist():
    links = re.findall(r"\]\((.*?)\)", README)
    assert links and [link for link in links if not (ROOT / link).exists()] == []
