package text

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

type settings struct {
	City string  `toml:"city"`
	Loss float64 `toml:"loss"`
}

func TestTOMLAsPeopleSaveIt(t *testing.T) {
	for _, saved := range []string{
		"city='ö'", "city='\xf6'", "\ufeffcity='ö'\r\n", "# a\rCity = \"ö\"\r",
		"\xff\xfec\x00i\x00t\x00y\x00=\x00'\x00\xf6\x00'\x00", "c\x00i\x00t\x00y\x00=\x00'\x00\xf6\x00'\x00",
		"\xfe\xff\x00c\x00i\x00t\x00y\x00=\x00'\x00\xf6\x00'",
	} {
		var got settings
		check.OK(t, DecodeTOML([]byte(saved), &got))
		check.Equal(t, got.City, "ö")
	}
	for saved, words := range map[string]string{
		"\n\ntown='x'": `line 3: unknown key "town"`, "city=4": "line 1",
		"city =\u00a0'x'": "line 1: U+00A0 is out of place", "city = “x”": "U+201C",
	} {
		check.Fails(t, DecodeTOML([]byte(saved), new(settings)), words)
	}
}

func TestDecimalCommasInTOML(t *testing.T) {
	var got settings
	check.OK(t, DecodeTOML([]byte("city = '''\nloss = 1,5'''\nloss = 0,001 # of packets"), &got))
	check.Equal(t, got, settings{"loss = 1,5", 0.001})
	check.Fails(t, DecodeTOML([]byte("\nloss = 1,500"), &got), "line 2: the comma could be")
}

func TestShow(t *testing.T) {
	for name, want := range map[string]string{
		"a&b <c>ö": "a&b <c>ö",
		"a\nb":     `"a\nb"`,
		"\x1b[2J":  `"\x1b[2J"`,
		"\xff":     `"\xff"`,
	} {
		check.Equal(t, Show(name), want)
	}
}

func TestAGuessedCodePageIsNamed(t *testing.T) {
	warning := EncodingWarning([]byte("ö\nK\xf6ln"))
	check.Equal(t, warning, `it is not UTF-8, and was read as Windows-1252, which makes line 2 "Köln"`)
	check.Equal(t, EncodingWarning([]byte("Köln")), "")
	check.Equal(t, FromWindows1252("Köln, Gen\xe8ve"), "Köln, Genève")
	check.Equal(t, string(check.Must(Recode([]byte("\xc4\xf3\xe1\xed\xe0"), "CP1251"))), "Дубна")
}

func TestTextStaysTextInASpreadsheet(t *testing.T) {
	for text, want := range map[string]string{
		"007": "'007", "=1+1": "'=1+1", "@x": "'@x", "1e5": "'1e5", "'x": "''x", "cern": "cern",
	} {
		check.Equal(t, EscapeCell(text), want)
		check.Equal(t, UnescapeCell(want), text)
	}
}
