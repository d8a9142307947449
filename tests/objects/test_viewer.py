"""The viewer, in a real browser."""

import http.client
import io
import shutil
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from PIL import Image

import jsct_gpu as jsct
from tests.cli.running import started, wait_until
from tests.objects.packed import maps, result

pytest.importorskip("neuroglancer")
MARKUP = "<img src=x onerror=window.ran=1>"


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("chromedriver is not installed")
    options = webdriver.ChromeOptions()
    flags = "headless=new no-sandbox disable-dev-shm-usage use-angle=swiftshader enable-unsafe-swiftshader"
    for flag in [*flags.split(), "window-size=1100,800", "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as made:
        yield made


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    result().save(path := tmp_path_factory.mktemp("viewer") / f"{MARKUP}.h5")
    path.with_name("secret.txt").write_text("not for the browser")
    with started("view", path, "--no-browser", cwd=path.parent) as process:
        yield process, process.stdout.readline().strip(), path


def opened(browser, url):
    browser.get(url)
    wait_until(
        lambda: browser.execute_script("return window.viewer?.layerManager.managedLayers.length && viewer.isReady()")
    )


def panels(browser):
    """Three slices and the rendering."""
    found = browser.find_elements("class name", "neuroglancer-rendered-data-panel")
    return [np.asarray(Image.open(io.BytesIO(own.screenshot_as_png)).convert("RGB"), int) for own in found]


def test_it_shows_the_volume_and_what_is_under_the_pointer(browser, served):
    from selenium.webdriver import ActionChains

    opened(browser, served[1])
    wait_until(lambda: [np.mean(own.min(axis=2) > 60) > 0.02 for own in panels(browser)] == [True] * 4)
    browser.execute_script(
        "viewer.position.value = Float32Array.of(-37 / 2.5, -20 / 2.5, 100 / 2.5)"
    )  # the denser block

    def pointed_at():
        panel = browser.find_element("class name", "neuroglancer-rendered-data-panel")
        ActionChains(browser).move_to_element_with_offset(panel, 2, 2).move_to_element(panel).perform()
        texts = [own.text for own in browser.find_elements("class name", "neuroglancer-layer-item-value")]
        return texts[0].startswith("0.02") and texts[1] and texts

    value, label, _ = wait_until(pointed_at)
    assert float(value) == pytest.approx(0.0214, abs=5e-4)
    assert jsct.find_objects(result())[int(label) - 1].attenuation == pytest.approx(0.0214, abs=5e-4)


def test_it_fetches_nothing_from_elsewhere_and_keeps_text_as_text(browser, served):
    opened(browser, served[1])
    fetched = browser.execute_script("return performance.getEntriesByType('resource').map(own => own.name)")
    assert {urlsplit(own).netloc for own in fetched} == {urlsplit(served[1]).netloc}
    assert MARKUP in browser.title
    assert browser.execute_script("return window.ran") is None


def test_it_listens_on_loopback_and_serves_no_file(served):
    process, url, path = served[0], urlsplit(served[1]), served[2].with_name("secret.txt")
    assert {own.laddr.ip for own in psutil.Process(process.pid).net_connections() if own.status == "LISTEN"} == {
        "127.0.0.1"
    }

    def status(wanted):
        connection = http.client.HTTPConnection(url.hostname, url.port, timeout=30)
        connection.request("GET", wanted)
        with connection.getresponse() as response:
            connection.close()
            return response.status

    assert status(url.path) == 200
    for wanted in ("/", "/v/guess/", "/secret.txt", f"{url.path}secret.txt", f"{url.path}{'../' * 12}{path}"):
        assert status(wanted) >= 400


def test_maps_show_in_screening_s_colours(browser):
    viewer = maps().show(browser=False)
    try:
        opened(browser, viewer.url)

        def has_all_colours():
            red, green, blue = panels(browser)[0].transpose(2, 0, 1)
            kinds = (red > green + 50) & (green > blue + 50), green > red + 80, blue > green + 80
            return min(map(np.count_nonzero, kinds)) > 50

        wait_until(has_all_colours)
    finally:
        viewer.close()
