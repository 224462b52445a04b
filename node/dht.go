package node

import (
	"github.com/ferrymesh/ferry/dht"
	"github.com/ferrymesh/ferry/internal/machine"
)

// dhtTable is the database table in which the DHT keeps this node's share of the announcements.
const dhtTable = "dht"

// openDHT joins the mesh's DHT. A server stores a share of all the announcements; any other node only announces its
// own datasets and looks up holders.
func (n *Node) openDHT(server bool) error {
	options := dht.Options{
		Host:   n.host,
		Mesh:   n.mesh,
		Server: server,
		Store:  n.db.Lend(dhtTable),
		Log:    n.options.Logger,
	}
	if observer := n.options.Machine.Observer; observer != nil {
		options.OnLookup = func(l dht.Lookup) {
			observer.HoldersLookedUp(machine.Lookup{
				First:    l.First,
				Took:     l.Took,
				Found:    l.Found,
				Asked:    l.Asked,
				Complete: l.Complete,
			})
		}
	}

	table, err := dht.New(options)
	if err != nil {
		return err
	}
	n.dht = table
	n.closers = append(n.closers, func() error {
		table.Close()
		return nil
	})
	return nil
}
