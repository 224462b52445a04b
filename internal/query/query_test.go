package query

import (
	"strings"
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/manifest"
)

func TestFilters(t *testing.T) {
	file := Subject{
		Path: "O1/H-H1_R-1126259446-32.gwf",
		Size: 2_000_000,
		Date: time.Date(2015, 9, 14, 9, 50, 45, 0, time.UTC).UnixNano(),
		Attrs: check.Must(manifest.PackAttrs(map[string]string{
			"Run":    "20",
			"type":   "H1_R",
			"bond":   "007",
			"event":  "9007199254740993",
			"taken":  "2015-09-14T09:50:45Z",
			"note":   "a,b",
			"energy": "1.5e3",
		})),
		Inherited: check.Must(manifest.PackAttrs(map[string]string{"run": "1", "project": "ligo"})),
	}
	for want, filters := range map[bool][]string{
		true: {
			"", "run=20", "RUN == 20.0", "10<run<=20", "30>run>=20", "run>3", "run=1;type=H1_R,run=20",
			"type=H1*", "type!=L*", "project=ligo", "bond=7", `bond="007"`, "event>9007199254740992", `note="a,b"`,
			"energy=1500", "missing!=x", "size>1.5MB", "size=2MB", "path=O1/*", "name=H-*.gwf",
			"date=2015-09-14", "date<=2015-09-14", "taken>2015-09-14T10:00+02:00", "2015-01-01<date<2016-01-01",
		},
		false: {
			"run=1", "10<run<20", "run=20,type=x;run=1", "type=h1_r", "type!=H*", `bond="7"`,
			"event=9007199254740992", "missing=*", "missing<1", "type>1", "size>2MB", "path=H-*",
			"date>2015-09-14", "date<2015-09-14", "taken>2015-09-14T10:00",
		},
	} {
		for _, filter := range filters {
			check.That(t, check.Must(Parse(filter)).Passes(&file) == want, "%s is not %v", filter, want)
		}
	}
}

func TestWhatIsNoFilterIsExplained(t *testing.T) {
	for filter, words := range map[string]string{
		"run":              "not a condition",
		"run=1,":           "not a condition",
		"run=":             "no value",
		"energy>1,5":       "decimals with a point",
		"1<run>2":          "one way",
		"run<1*":           "only with =",
		`type="x`:          "not closed",
		"run!1":            "followed by =",
		"size>big":         "not a size",
		"date>03/04/2024":  "day or the month",
		"taken=03/04/2024": "day or the month",
		"date>monday":      "not a date",

		strings.Repeat("a=1,", maxConditions) + "a=1": "limit of 1024",
		strings.Repeat("a", maxLen+1):                 "limit of 65536",
	} {
		_, err := Parse(filter)
		check.Fails(t, err, words)
	}
}
