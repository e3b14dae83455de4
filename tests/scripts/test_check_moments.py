from scripts import check_moments, lower_for_gpu


def test_the_bootstrap_lowers_for_cuda(x64):
    function, arguments = check_moments.program(50, 4)
    lower_for_gpu.lower(function, *arguments)
    assert function(*arguments).shape == (4, 8)


def test_the_compiled_bootstrap_gives_numpys_draws_and_plain_fits_are_timed(capsys):
    assert check_moments.bootstraps_agree(200, 20)
    check_moments.plain_fits(200, 2)
    assert "2 times 200 rows" in capsys.readouterr().out
