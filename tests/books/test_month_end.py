import re
import shlex
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs" / "month-end.md").read_text(encoding="utf-8")


def without_timing(text):
    return re.sub(r"in [0-9.]+ s\b|\r", "", text)


async def test_the_manuals_commands_print_what_is_shown(exchange, revshare):
    files = dict(re.findall(r"^`(\S+)`:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))
    config = files.pop("revshare.toml")
    exchange.configure(re.sub("(?m)^issuer.*", "", config))  # which is no setting of the engine
    exchange.config.write_text(config)
    for name, text in files.items():
        Path(name).write_text(text)
    steps = "".join(re.findall("```console\n(.*?)```", PAGE, re.DOTALL)).split("$ revshare ")[1:]
    async with exchange.worker():
        for typed, _, shown in (step.partition("\n") for step in steps):
            status, out, err = await revshare(*shlex.split(typed))
            assert (typed, status, without_timing(out), err) == (typed, 0, without_timing(shown), "")
            await exchange.caught_up()
    pages = [path.read_text(encoding="utf-8") for path in Path().glob("*/*.html")]
    assert ["Example Exchange Ltd" in page for page in pages] == [True] * 6
