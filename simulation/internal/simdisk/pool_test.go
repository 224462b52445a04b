package simdisk_test

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/replica/pool"
	"github.com/ferrymesh/ferry/internal/replica/pooltest"
	"github.com/ferrymesh/ferry/internal/replica/posix"
	"github.com/ferrymesh/ferry/simulation/internal/simdisk"
)

func TestARootOnTheSimulatedDiskIsAPool(t *testing.T) {
	pooltest.Run(t, func(t *testing.T) pool.Pool {
		disk := simdisk.New(simdisk.Config{Size: 1 << 30}).Boot()
		root := posix.Root{Disk: disk, Path: "/root", Mesh: "mesh", Owner: "owner"}
		check.OK(t, root.Create())
		return root
	})
}
