package simulation_test

import (
	"context"
	"fmt"
	"log"

	"github.com/ferrymesh/ferry/simulation"
)

// This example asks whether a ring of sites survives the loss of its publisher. It does if the publisher has had time
// to send one copy.
func Example() {
	scenario := simulation.Parse(`
		[topology]
		generator = "ring"
		sites = 5
		rate = "1Gbit/s"

		[[publish]]
		files = 4
		size = "500MB"

		[[subscribe]]
		sites = "s2"

		[[subscribe]]
		at = "2m"

		[[fault]]
		kind = "crash"
		sites = "s1"
		forever = true
	`)
	summaries, err := simulation.Run(context.Background(), scenario, simulation.Options{
		Sweeps: []simulation.Sweep{{Key: "fault.at", Values: []string{"1s", "1m"}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, s := range summaries {
		fmt.Printf("lost at %s: %d of %d sites complete\n", s.Settings["fault.at"], s.Complete, s.Sites)
	}
	// Output:
	// lost at 1s: 1 of 5 sites complete
	// lost at 1m: 5 of 5 sites complete
}
