from codedcache.system.terminal import clip, table


def test_columns_line_up_with_wide_and_combining_characters():
    rows = [("教室", "1"), ("e\u0301", "22")]
    assert table(rows, "<>") == "教室   1\ne\u0301     22"


def test_clipping_counts_columns_and_escapes():
    assert [clip("教室です", columns) for columns in (8, 7, 6)] == ["教室です", "教室で…", "教室…"]
    assert clip("\x1b[2J", 6) == "\\x1b[…"
