package gossip_test

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"log"

	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/ferrymesh/ferry/gossip"
)

// Two peers share notices, each of which is a signature followed by a text.
func Example() {
	editor, editorKey, _ := ed25519.GenerateKey(nil)
	sign := func(text string) []byte { return append(ed25519.Sign(editorKey, []byte(text)), text...) }

	// A peer keeps only the notices that the editor has signed.
	check := func(data []byte) (gossip.Record, error) {
		const n = ed25519.SignatureSize
		if len(data) < n || !ed25519.Verify(editor, data[n:], data[:n]) {
			return gossip.Record{}, errors.New("the notice is not signed by the editor")
		}
		return gossip.Record{Topic: gossip.Topic{Scope: "notices"}, ID: sha256.Sum256(data[n:])}, nil
	}

	// These hosts are in memory. A real program gets its host from libp2p.New, and connects it to some peers.
	network, err := mocknet.FullMeshConnected(2)
	if err != nil {
		log.Fatal(err)
	}
	defer network.Close()
	hosts := network.Hosts()

	aliceStore := gossip.NewMemoryStore(check)
	alice, err := gossip.New(gossip.Options{Host: hosts[0], Store: aliceStore, Network: "board"})
	if err != nil {
		log.Fatal(err)
	}
	defer alice.Close()

	// Alice adds a notice to her store, and then spreads it.
	result, _ := aliceStore.Add([][]byte{sign("the beam is on"), []byte("a forgery")})
	for _, r := range result.Added {
		alice.Spread(r)
	}
	fmt.Println("Alice refused:", result.Refused)

	// Bob starts too late to hear of the notice. He would catch up by himself, but does not want to wait.
	bobStore := gossip.NewMemoryStore(check)
	bob, err := gossip.New(gossip.Options{Host: hosts[1], Store: bobStore, Network: "board"})
	if err != nil {
		log.Fatal(err)
	}
	defer bob.Close()
	if err := bob.CatchUp(context.Background(), hosts[0].ID()); err != nil {
		log.Fatal(err)
	}

	for key := range bobStore.Keys(gossip.Key{}) {
		data, _ := bobStore.Get(key)
		fmt.Printf("Bob has: %s\n", data[ed25519.SignatureSize:])
	}
	// Output:
	// Alice refused: [the notice is not signed by the editor]
	// Bob has: the beam is on
}
