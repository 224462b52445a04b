package policy_test

import (
	"fmt"
	"log"

	"github.com/ferrymesh/ferry/policy"
)

// A rule asks for two copies in different countries. One exists already, and only one other site suits.
func Example() {
	sites := []policy.Site{
		{Name: "cern", Tags: map[string]string{"country": "CH"}, Disk: policy.Copy{Evidence: policy.Claimed}},
		{Name: "psi", Tags: map[string]string{"country": "CH"}},
		{Name: "desy", Tags: map[string]string{"country": "DE"}, Capacity: 1e9},
		{Name: "fnal", Tags: map[string]string{"country": "US"}},
	}
	rule := policy.Rule{Copies: 2, On: "*", Spread: "country"}

	placement, err := policy.Place(rule, policy.Dataset{Name: "cms:run2026", Bytes: 5e12}, sites)
	if err != nil {
		log.Fatal(err)
	}
	for _, share := range placement.Shares {
		fmt.Println(share.Site, "keeps", share.Bytes, "bytes")
	}
	// Output:
	// cern keeps 5000000000000 bytes
	// fnal keeps 5000000000000 bytes
}

func ExampleCanDelete() {
	checked := policy.Copy{Evidence: policy.Checked}
	sites := []policy.Site{{Name: "cern", Disk: checked}, {Name: "desy", Disk: checked}, {Name: "fnal", Disk: checked}}

	fmt.Println(policy.CanDelete("cern", []policy.Rule{{Name: "two", Copies: 2, On: "*"}}, sites))
	fmt.Println(policy.CanDelete("cern", []policy.Rule{{Name: "three", Copies: 3, On: "*"}}, sites))
	fmt.Println(policy.CanDelete("cern", nil, sites[:2]))
	// Output:
	// <nil>
	// rule three needs 3 copies at *, and would have 2
	// the one copy that would remain has not been proven
}

func ExampleParseSites() {
	selector, err := policy.ParseSites(`tier<2 \ cern`)
	if err != nil {
		log.Fatal(err)
	}
	for _, site := range []policy.Site{
		{Name: "cern", Tags: map[string]string{"tier": "0"}},
		{Name: "fnal", Tags: map[string]string{"tier": "1"}},
		{Name: "desy", Tags: map[string]string{"tier": "2"}},
	} {
		fmt.Println(site.Name, selector.Match(site))
	}
	// Output:
	// cern false
	// fnal true
	// desy false
}
