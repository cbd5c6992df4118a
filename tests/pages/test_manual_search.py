"""A newcomer's words find the right page of the site that `make docs` built."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

SITE = Path(__file__).parents[2] / "site"
WANTED = {"Excel": "data", "mseed": "recordings", "--follow": "monitoring", "install": "install"}


@pytest.mark.slow
@pytest.mark.browser
@pytest.mark.skipif(not SITE.is_dir(), reason="needs `make docs`")
def test_a_search_has_the_right_page_among_its_first_three(page):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            page.goto(f"http://127.0.0.1:{server.server_port}/index.html")
            for words, name in WANTED.items():
                box = page.get_by_placeholder("Search")
                box.fill(words)
                box.press("End")  # a search starts when a key is let go
                link = f"a[href*='/{name}.html?h={words.strip('-').lower()}']"
                page.wait_for_selector(f".md-search-result__item:nth-child(-n+3) {link}")
        finally:
            server.shutdown()
