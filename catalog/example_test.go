package catalog_test

import (
	"fmt"

	"github.com/ferrymesh/ferry/catalog"
)

func ExampleParseName() {
	name, _ := catalog.ParseName("cms:/DoubleMuon/Run2026A/AOD#1")
	_, err := catalog.ParseName("run2026")
	fmt.Println(name.Scope())
	fmt.Println(err)
	// Output:
	// cms
	// dataset name "run2026" is not SCOPE:NAME, such as cms:run2026
}

func ExamplePattern_Match() {
	pattern, _ := catalog.ParsePattern("cms:*/AOD*")
	fmt.Println(pattern.Match("cms:/DoubleMuon/Run2026A/AOD#1"), pattern.Match("cms:/DoubleMuon/Run2026A/RAW"))
	// Output: true false
}
