import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import spdesampler as spde
from spdesampler import cli
from spdesampler.cli import main, mlmc_parser
from spdesampler.cli.hints import ArgumentParser

BOX = "--box 2,1 --cells 16x8 --correlation-length 0.3"
SAMPLE, MLMC = f"sample {BOX} --no-progress", f"mlmc {BOX} --no-progress"


def keywords(path):
    lines = [line for line in Path(path).read_text().splitlines() if not line.startswith("--")]
    blocks = map(str.split, " ".join(lines).split("/")[:-1])
    return {name: np.array(values, float) for name, *values in blocks}


def test_samples_are_those_of_the_library(command):
    command(
        "sample --box 2 1 --cells 16 8 --origin -5,0 --levels 2 --correlation-length 0.4,0.2 "
        "--rotation 30 --nu 2 --variance 3 --mean -1e0 --seed 4 --first 2 -n 3 --lognormal -o f.npy"
    )
    levels = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (16, 8), origin=(-5, 0)), 2)
    sampler = spde.Sampler(levels, spde.Matern((0.4, 0.2), 3, 2, rotation=np.pi / 6), 4, mean=-1)
    np.testing.assert_allclose(np.log(np.load("f.npy")), sampler.samples([2, 3, 4]), atol=1e-9)


def test_each_file_honours_measured_permeabilities_on_every_axis(command):
    np.save("k.npy", np.arange(1.0, 129)[:, None] * [1, 0.1])
    Path("wells.csv").write_text("X;Y;Value\n0,3;0,05;250,0\n")
    command(
        f"{SAMPLE} --permeability k.npy --measurements wells.csv --measured permeability "
        "-n 2 -o k_{}.grdecl"
    )
    first, second = keywords("k_0.grdecl"), keywords("k_1.grdecl")
    for found in first, second:
        assert found["PERMX"][2] == pytest.approx(250)
        np.testing.assert_allclose(found["PERMY"], found["PERMX"] / 10)
    assert not np.allclose(first["PERMX"], second["PERMX"])


def test_an_agglomerated_level_is_constant_on_its_agglomerates(command):
    done = command(f"{SAMPLE} --agglomerate --levels 2 --level 1 -o f.npy --json")
    assert len(np.unique(np.load("f.npy"))) == done.json["cells"] < 128 / 4


def test_nothing_is_overwritten_unasked(command):
    Path("f1.npy").write_text("mine")
    assert "--overwrite" in command(f"{SAMPLE} -n 2 -o f{{}}.npy", status=1).err
    assert Path("f1.npy").read_text() == "mine" and not Path("f0.npy").exists()
    command(f"{SAMPLE} -o f1.npy --overwrite")
    assert np.load("f1.npy").shape == (1, 128)
    Path("mlmc_levels.png").write_text("mine")
    command(f"{MLMC} --samples 2,4 --plots .")
    assert Path("mlmc_levels.png").read_text() == "mine"
    assert Path("mlmc_levels_2.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("output", ["run.h5", "run.xdmf", "link.npy"])
def test_fields_never_replace_a_run(command, output):
    command(f"{MLMC} --samples 2,2 -o run.h5")
    Path("link.npy").symlink_to("run.h5")
    before, files = Path("run.h5").read_bytes(), set(Path().iterdir())
    for flag in ("", "--overwrite"):
        assert "is a run file" in command(f"{SAMPLE} -o {output} {flag}", status=1).err
    assert Path("run.h5").read_bytes() == before and set(Path().iterdir()) == files


def test_barriers_stay_0_and_tensors_are_written_by_component(command):
    k = np.arange(128.0)[:, None, None] * [[2, -1], [-1, 3]]
    command(f"{SAMPLE} --levels 2 --lognormal -o plain.npy")
    scale = np.load("plain.npy").reshape(16, 32) * np.kron(
        np.arange(128).reshape(8, 16), [[1] * 2] * 2
    )
    for given, expected in [
        (k[:, 0, 0], {"PERMX": 2}),
        (k[:, [0, 1], [0, 1]], {"PERMX": 2, "PERMY": 3}),
        (k, {"PERMXX": 2, "PERMYY": 3, "PERMXY": -1}),
    ]:
        np.save("k.npy", given)
        assert not command(f"{SAMPLE} --levels 2 --permeability k.npy -o k.grdecl --overwrite").err
        found = keywords("k.grdecl")
        assert list(found) == list(expected)
        for name, factor in expected.items():
            np.testing.assert_allclose(found[name], factor * scale.ravel(), rtol=1e-12)


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("sampel --box 1,1", "Did you mean sample? See `spdesampler --help`"),
        ("--verison", "Did you mean --version?"),
        (f"{MLMC} --rtoll=0.1", "--rtoll. Did you mean --rtol? See `spdesampler mlmc --help`"),
        ("mlmc --box 1,1 --correlation_length 1", "Did you mean --correlation-length?"),
        ("mlmc --box 1,1 --corr 1", "Did you mean --correlation-length?"),
        ("mlmc --bxo 1,1 --length -1", "--box? Unknown option --length. Did you mean --correl"),
        (f"{SAMPLE} -n2 --ouput f.npy", "error: Unknown option --ouput. Did you mean --output?"),
        (f"{SAMPLE} -nu 2 -o f.npy", "Did you mean --nu?"),
        (f"{SAMPLE} —seed 2 -o f.npy", "Did you mean --seed?"),
        (f"{SAMPLE} --solver Choleski -o f.npy", "Did you mean cholesky?"),
        (f"{SAMPLE} --zebra", "Unknown option --zebra. See"),
        (f"{SAMPLE} --mean -inf -o f.npy", "finite"),
        (SAMPLE, "required: --output"),
        ("fetch spe1", "Did you mean spe10?"),
    ],
)
def test_a_slip_gets_a_hint(command, words, hint):
    (line,) = command(words, status=2).err.splitlines()
    assert hint in line


def test_the_parsers_of_scripts_give_hints_and_may_still_leave_options(capsys):
    parser = mlmc_parser("A script.", correlation_length=1, levels=2, rtol=0.1)
    parser.add_argument("--layer")
    assert cli.run(parser, print, ["--layr", "3"]) == 2
    assert "Did you mean --layer?" in capsys.readouterr().err
    assert parser.parse_known_args(["--layr", "3"])[1] == ["--layr", "3"]
    plain = ArgumentParser()
    plain.add_argument("--samples")
    plain.add_argument("--cells")
    with pytest.raises(SystemExit, match="2"):
        plain.parse_args(["--sam", "3", "--cels", "4"])
    assert "error: Unknown option --cels. Did you mean --cells?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("", 2, "COMMAND"),
        (f"{MLMC} --correlation-length -1e3", 2, "positive and finite"),
        (f"{MLMC} --permeability nan", 2, "positive and finite"),
        (f"{MLMC} --rtol 0.1 --mse 1", 2, "not allowed with"),
        (f"{MLMC} --samples 4,,2", 2, "whole number"),
        (f"{MLMC} --samples 4,8 --levels 3", 1, "--samples has 2"),
        (f"{MLMC} --levels 3 --max-levels 2", 1, "--max-levels"),
        (f"{MLMC} --inlet north --outlet xmax", 1, "Unknown side 'north'"),
        (f"{MLMC} --levels 30", 1, "memory"),
        (f"{MLMC} --permeability short.txt", 1, "128 cells"),
        (f"{MLMC} --plots short.txt", 1, "--no-plots"),
        (f"{MLMC} --domain 1", 1, "--mesh"),
        (f"{SAMPLE} -o f.png", 1, ".vtu"),
        (f"{SAMPLE} -o absent/f.npy", 1, "Cannot write"),
        (f"{SAMPLE} -o f.npy --rotation 1,2", 1, "degrees"),
        (f"{SAMPLE} -o f.npy --lognormal --mean 800", 1, "overflows"),
        ("report short.txt", 1, "not a run file"),
    ],
)
def test_bad_input_gets_one_line(command, words, status, cause):
    Path("short.txt").write_text("1\n5\n3\n")
    (line,) = command(words, status=status).err.splitlines()
    assert line.startswith("spdesampler: error: ") and cause in line


def test_a_warning_is_one_plain_line(command):
    (line,) = command(f"{SAMPLE} --correlation-length 0.05 -o f.npy").err.splitlines()
    assert line.startswith("spdesampler: warning: ")


@pytest.mark.parametrize("name", ["", "sample", "mlmc", "report", "fetch", "doctor"])
def test_help_has_examples(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*name.split(), "--help"])
    assert f"examples:\n  spdesampler {name}" in capsys.readouterr().out


@pytest.mark.parametrize("sides", ["--inlet xmin", "--inlet 4 --outlet 2 --agglomerate"])
def test_layers_in_series_give_the_harmonic_mean(command, sides):
    np.savetxt("k.txt", np.tile([1.0, 4.0], 64))
    done = command(f"{MLMC} --permeability k.txt --variance 1e-14 --samples 2,2 {sides} --json")
    assert done.json["mean"] == pytest.approx(1.6, 1e-5)


def test_a_run_resumes_and_refuses_another_problem(command):
    words = f"{MLMC} --levels 2 -o run.h5 --json --rtol"
    first, again, tighter = (command(words, rtol).json for rtol in (0.2, 0.2, 0.05))
    assert again["levels"] == first["levels"]
    assert tighter["standard_error"] < first["standard_error"]
    before = Path("run.h5").read_bytes()
    assert "another problem" in command(f"{words} 0.2 --seed 1", status=1).err
    assert Path("run.h5").read_bytes() == before


def test_cheap_levels_go_with_a_tolerance_and_stay_with_their_run(command):
    words = "mlmc --box 1,1 --cells 32 --correlation-length 0.3 --json"
    assert command(f"{words} --rtol 0.3").json["metadata"]["added_levels"] == 2
    fixed = command(f"{words} --samples 2,4 -o run.h5").json
    assert [level["cells"] for level in fixed["levels"]] == [64**2, 32**2]
    assert command(f"{words} --rtol 0.3 -o run.h5").json["metadata"]["added_levels"] == 0


def test_the_report_is_self_contained_and_keeps_text_as_text(command):
    name = "<script>$a&b$.h5"
    run = command(f"{MLMC} --samples 4,8 --json -o", name).json
    assert command("report --json -o page.html", name).json["levels"] == run["levels"]
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed(Path("page.html").read_text("utf-8"))
    assert name in "".join(text) and f"{run['mean']:.6g}" in "".join(text)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert {a["src"][:11] for _, a in tags if "src" in a} == {"data:image/"}
    assert "exists" in command("report -o page.html", name, status=1).err
    assert "run file" in command("report --overwrite -o", name, name, status=1).err


def test_a_run_without_an_estimate_is_reported(command):
    assert not command(f"{MLMC} --max-seconds 1e-9 -o run.h5 --plots . --json").json["converged"]
    command("report run.h5 --plots .")
    assert "Unfinished" in Path("run.html").read_text("utf-8")


def test_fetch_stores_the_data(command, shared, tmp_path, monkeypatch):
    monkeypatch.setenv("SPDESAMPLER_CACHE", str(tmp_path))
    source = shared / "spe10/spe_perm.dat.gz"
    stored = command("fetch spe10 --json --url", source.as_uri()).json["path"]
    assert Path(stored).read_bytes() == source.read_bytes()


def test_a_field_on_reek_goes_to_grdecl_in_the_grids_order(command, shared):
    grid = shared / "grids/reek_sim.grdecl"
    words = "sample --correlation-length 1000,500,5 --lognormal --name PERMX -o k.grdecl --mesh"
    command(words, grid)
    values = keywords("k.grdecl")["PERMX"]
    assert values.size == 40 * 64 * 14 and np.count_nonzero(values) == 35_812
    assert np.array_equal(np.flatnonzero(values), spde.Mesh.read(grid).cartesian[1])


@pytest.mark.parallel
def test_all_ranks_write_one_file(common_tmp, capsys):
    assert main([*SAMPLE.split(), "--json", "-o", str(common_tmp / "f.npy")]) == 0
    alone = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (16, 8)), 1, spde.parallel.SERIAL)
    expected = spde.Sampler(alone, spde.Matern(0.3)).sample(0)
    np.testing.assert_allclose(np.load(common_tmp / "f.npy")[0], expected, atol=1e-5)
    out = capsys.readouterr().out
    assert out == "" if spde.parallel.world().rank else json.loads(out)["cells"] == 128
