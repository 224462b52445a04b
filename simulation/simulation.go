// Package simulation runs many real nodes on a virtual clock, network and disk.
package simulation
