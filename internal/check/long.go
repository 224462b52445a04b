package check

import (
	"os"
	"testing"
)

// longTestsVariable names the environment variable that turns the slow tests on.
const longTestsVariable = "FERRY_LONG_TESTS"

// IsLong reports whether FERRY_LONG_TESTS=1 is set in the environment, as it is in CI. A test that repeats a scenario
// uses it to choose between a few rounds and many.
func IsLong() bool {
	return os.Getenv(longTestsVariable) == "1"
}

// Long skips a slow test unless FERRY_LONG_TESTS=1 is set, which keeps a plain "go test ./..." quick. The feature
// that the slow test covers should also have a quick test.
func Long(t testing.TB) {
	t.Helper()
	if !IsLong() {
		t.Skipf("this test is slow: set %s=1 to run it", longTestsVariable)
	}
}
