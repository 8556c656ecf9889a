"""Records and words for both targets that read JSON."""

RECORDS = [
    b'{"id":1,"text":"a b"}',
    b'{ "id" : "k" ,\t"title":"t", "text" : null }',
    b'{"a":[1.5e-3,{"b":[]},true,false,null,-0],"id":-12,"text":"\\n\\u00e9\\ud83d\\ude00\\ud800"}',
    ('{"text":"' + "x" * 61 + '\\"é今😀' + "y" * 55 + '\\u4eca"}').encode(),
    b'{"id":999999999999999999,"\\u0069d":"b","text":"a","text":"c"}',
    b'{"id":12345678901234567890123,"set":[1,"a",[2,"b"],18446744073709551616],"weight":[1,0.5,2e3,0]}',
    b'{"id":2,"body":"words","deep":' + b'[{"a":' * 29 + b"[1]" + b"}]" * 29 + b"}",
]

WORDS = [
    *b'"id": "text": "title": "set": "weight": null true false NaN -Infinity 1e999 -0 0.5 E+ {} [] "" }, ],'.split(),
    *rb"\" \\ \/ \n \u0000 \u00e9 \ud83d \ude00 \udcff \uffff".split(),
    *(text.encode("utf-8", "surrogatepass") for text in "\x80\u07ff\u0800\ud800\ufeff\U00010000\U0010ffff"),
    *(b"\r\n", b"}\n{", b"\xc0\x80", b"\xf4\x90\x80\x80", b"9" * 18, b"x" * 60, b"[" * 60, b"]" * 60),
]
