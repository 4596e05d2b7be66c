"""The quick way of reading a listing agrees with the XML parser, or declines."""

import asyncio
from urllib.parse import quote_plus
from xml.sax.saxutils import escape

from hypothesis import given
from hypothesis import strategies as st

from proxy.origin.s3.elements import ElementReader
from proxy.origin.s3.observations import DocumentObserver, observe_usual_page

KEYS = st.text("ab/ +%41é<&\r\n", min_size=1, max_size=5) | st.just("plain")
ETAGS = st.sampled_from(
    ['"ab12"', "&quot;ab-2&quot;", "&#34;0f&#34;"] * 5 + ['"AB12"', 'W/"ab"', "0x8D", None]
)


def parsed(page):
    observer = DocumentObserver("")
    reader = ElementReader(observer.take)
    asyncio.run(reader.feed(page))
    reader.finish()
    return observer.observations()


def page_of(objects, *, is_encoded=False, order=range(4)):
    text = ""
    for key, size, etag in objects:
        fields = [
            f"<Key>{quote_plus(key) if is_encoded else escape(key)}</Key>",
            f"<Size>{size}</Size>",
            f"<ETag>{etag}</ETag>" if etag else "",
            "<LastModified>2025-01-01T12:00:00.000Z</LastModified>",
        ]
        text += f"<Contents>{''.join(fields[place] for place in order)}</Contents>"
    text += "<EncodingType>url</EncodingType>" * is_encoded
    return f'<ListBucketResult xmlns="urn:s3">{text}</ListBucketResult>'.encode()


@given(
    st.lists(st.tuples(KEYS, st.integers(0, 2**40), ETAGS), max_size=3),
    st.booleans(),
    st.permutations(range(4)),
)
def test_both_ways_read_a_page_alike(objects, is_encoded, order):
    page = page_of(objects, is_encoded=is_encoded, order=order)
    assert observe_usual_page(page) in (None, parsed(page))


def test_a_usual_page_takes_the_quick_way():
    page = page_of([("a b/é", 1, '"ab"'), ("c", 2, "&quot;cd-2&quot;")], is_encoded=True)
    facts = [(each.key, each.size, each.etag) for each in observe_usual_page(page)]
    assert facts == [("a b/é", 1, "ab"), ("c", 2, "cd-2")]
