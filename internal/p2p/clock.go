package p2p

import (
	"fmt"
	"time"

	"github.com/ferrymesh/ferry/internal/trust"
)

// clockSkew returns how far the clock of a peer whose hello has just arrived is ahead of this machine's.
func clockSkew(theirs hello) time.Duration { return time.Until(time.UnixMilli(theirs.Time)) }

// DescribeSkew puts the difference between a peer's clock and this machine's into words.
// It returns "" if the difference is harmless.
func DescribeSkew(skew time.Duration) string {
	if skew.Abs() <= trust.MaxSkew {
		return ""
	}
	direction := "ahead of"
	if skew < 0 {
		direction = "behind"
	}
	return fmt.Sprintf("clock is %s %s this machine's; set both with NTP", skew.Abs().Round(time.Minute), direction)
}

// clockHint returns text to append to a refusal if a wrong clock may have caused it, and otherwise "".
func clockHint(skew time.Duration) string {
	if words := DescribeSkew(skew); words != "" {
		return " (the cause may be that its " + words + ")"
	}
	return ""
}
