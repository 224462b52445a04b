package dht_test

import (
	"context"
	"fmt"
	"log"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/ferrymesh/ferry/dht"
)

// A site announces a dataset, and a laptop finds the site.
func Example() {
	// These hosts are in memory. A real program gets its host from libp2p.New.
	network, err := mocknet.FullMeshLinked(2)
	if err != nil {
		log.Fatal(err)
	}
	defer network.Close()
	hosts := network.Hosts()
	mesh := hosts[0].ID()

	site, err := dht.New(dht.Options{Host: hosts[0], Mesh: mesh, Server: true})
	if err != nil {
		log.Fatal(err)
	}
	defer site.Close()
	site.Announce("cms:run2026")

	laptop, err := dht.New(dht.Options{Host: hosts[1], Mesh: mesh})
	if err != nil {
		log.Fatal(err)
	}
	defer laptop.Close()
	if err := network.ConnectAllButSelf(); err != nil {
		log.Fatal(err)
	}

	// Announcing happens in the background, so the first lookups may find nothing.
	var holders []peer.ID
	for len(holders) == 0 {
		time.Sleep(10 * time.Millisecond)
		holders = slices.Collect(laptop.Holders(context.Background(), "cms:run2026", 0))
	}
	fmt.Println("holders:", len(holders))
	fmt.Println("it is the site:", holders[0] == hosts[0].ID())
	// Output:
	// holders: 1
	// it is the site: true
}
