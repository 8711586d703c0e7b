"""Languages as the names of subtitle files give them, and the code page of each on Windows."""

from codedcache.collation import fold

_WESTERN = "cp1252"
_BY_CODE_PAGE = {  # Each language is its BCP 47 tag, followed by its other codes and its names.
    _WESTERN: """
        af afr afrikaans, ca cat catalan catala, da dan danish dansk, de deu ger german deutsch,
        en eng english, es spa esp spanish espanol castellano, eu eus baq basque euskara,
        fi fin finnish suomi, fil tl tgl filipino tagalog, fr fra fre french francais,
        ga gle irish, gl glg galician galego, ha hau hausa, ht hat haitian, id ind indonesian,
        ig ibo igbo, is isl ice icelandic, it ita italian italiano, mg mlg malagasy,
        ms msa may malay, nb nob bokmal, nl nld dut dutch nederlands, no nor norwegian norsk,
        pt por portuguese portugues, pt-BR pb pob ptbr brazilian, rw kin kinyarwanda,
        so som somali, sv swe swedish svenska, sw swa swahili kiswahili, xh xho xhosa,
        yo yor yoruba, zu zul zulu,
        am amh amharic, bn ben bengali bangla, gu guj gujarati, hi hin hindi, hy hye arm armenian,
        ka kat geo georgian, km khm khmer, kn kan kannada, lo lao, ml mal malayalam,
        mr mar marathi, my mya bur burmese, ne nep nepali, pa pan punjabi, si sin sinhala,
        ta tam tamil, te tel telugu""",  # From `am` on they have no code page, and use Unicode.
    "cp1250": """
        bs bos bosnian, cs cz ces cze czech cestina, hr hrv scr croatian hrvatski,
        hu hun hungarian magyar, pl pol polish polski, ro ron rum romanian romana,
        sk slk slo slovak, sl slv slovenian slovene, sq sqi alb albanian shqip,
        sr srp scc serbian srpski""",
    "cp1251": """
        be bel belarusian, bg bul bulgarian български, kk kaz kazakh, ky kir kyrgyz,
        mk mkd mac macedonian, mn mon mongolian, ru rus russian русский, tg tgk tajik,
        uk ua ukr ukrainian українська""",
    "cp1253": "el gr ell gre greek ελληνικά",
    "cp1254": "az aze azerbaijani, tr tur turkish turkce, uz uzb uzbek",
    "cp1255": "he iw heb hebrew עברית",
    "cp1256": "ar ara arabic العربية, fa fas per persian farsi فارسی, ps pus pashto, ur urd urdu",
    "cp1257": "et est estonian eesti, lt lit lithuanian, lv lav latvian",
    "cp1258": "vi vie vietnamese",
    "cp874": "th tha thai ไทย",
    "cp932": "ja jp jpn japanese 日本語",
    "cp949": "ko kr kor korean 한국어",
    "cp950": "zh-Hant cht zht big5 繁體中文",
    "gb18030": "zh cn zho chi chinese 中文, zh-Hans chs zhs gbk 简体中文",
}
_LANGUAGES = [
    (code_page, language.split())
    for code_page, languages in _BY_CODE_PAGE.items()
    for language in languages.split(",")
]
_TAGS = {fold(word): words[0] for _, words in _LANGUAGES for word in words}
_CODE_PAGES = {words[0]: code_page for code_page, words in _LANGUAGES}
_TRADITIONAL_CHINESE = {"Hant", "TW", "HK", "MO"}


def language_tag(word: str) -> str | None:
    """`fr` for `fr`, `fre`, `French` or `Français`."""
    return _TAGS.get(fold(word))


def code_page(tag: str, data: bytes) -> str:
    """The encoding that text in that language is likely to have, if it is not Unicode."""
    language, *subtags = tag.split("-")
    if language == "zh" and _TRADITIONAL_CHINESE.intersection(subtags):
        return "cp950"
    if language in ("sr", "bs", "uz") and _is_mostly_not_latin(data):  # These have two alphabets.
        return "cp1251"
    return _CODE_PAGES.get(language, _WESTERN)


def _is_mostly_not_latin(data: bytes) -> bool:
    return sum(byte > 127 for byte in data) > sum(65 <= byte <= 122 for byte in data)
