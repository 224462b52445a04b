package events

import (
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestASlowListenerIsDisconnectedAndTheOthersAreNot(t *testing.T) {
	var bus Bus[int]
	slow, _ := bus.Subscribe()
	fast, _ := bus.Subscribe()

	for i := range Backlog + 1 {
		bus.Publish(func() int { return i })
		check.Equal(t, <-fast, i)
	}

	received := 0
	for range slow {
		received++
	}
	check.Equal(t, received, Backlog)

	bus.Close()
	_, open := <-fast
	check.Equal(t, open, false)
}

func TestNoEventIsBuiltWithoutAListener(t *testing.T) {
	var bus Bus[int]
	_, stop := bus.Subscribe()
	stop()

	bus.Publish(func() int {
		t.Error("an event was built")
		return 0
	})
}
