package text

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

type settings struct {
	City string `toml:"city"`
}

func TestTOMLAsPeopleSaveIt(t *testing.T) {
	for _, saved := range []string{
		"city='ö'", "\ufeffcity='ö'\r\n", "# a\rCity = \"ö\"\r",
		"\xff\xfec\x00i\x00t\x00y\x00=\x00'\x00\xf6\x00'\x00", "c\x00i\x00t\x00y\x00=\x00'\x00\xf6\x00'\x00",
		"\xfe\xff\x00c\x00i\x00t\x00y\x00=\x00'\x00\xf6\x00'",
	} {
		var got settings
		check.OK(t, DecodeTOML([]byte(saved), &got))
		check.Equal(t, got.City, "ö")
	}
	for saved, words := range map[string]string{
		"\ncity='\xf6'": "line 2 is in some other encoding", "\n\ntown='x'": `line 3: unknown key "town"`, "city=4": "line 1",
		"city =\u00a0'x'": "line 1: U+00A0 is out of place", "city = “x”": "U+201C",
	} {
		check.Fails(t, DecodeTOML([]byte(saved), new(settings)), words)
	}
}

func TestShow(t *testing.T) {
	for name, want := range map[string]string{"a&b <c>ö": "a&b <c>ö", "a\nb": `"a\nb"`, "\x1b[2J": `"\x1b[2J"`, "\xff": `"\xff"`} {
		check.Equal(t, Show(name), want)
	}
}

func TestListsReadTheSameHoweverTheyWereSaved(t *testing.T) {
	for _, saved := range []string{
		"a b\nc/ö", "\ufeffa b\r\n\r\n  c/ö \r\n", "\"a b\"\n\"c/\\u00f6\"\n", "a b\x00c/ö\x00",
		"\xff\xfea\x00 \x00b\x00\n\x00c\x00/\x00\xf6\x00", "a\x00 \x00b\x00\n\x00c\x00/\x00\xf6\x00\n\x00",
	} {
		check.Equal(t, check.Must(List([]byte(saved))), []string{"a b", "c/ö"})
	}
	check.Equal(t, check.Must(List([]byte("x\x00 y\n\xff\x00"))), []string{"x", " y\n\xff"})
}
