package replica

import (
	"fmt"
	"slices"
	"testing"

	"github.com/ipfs/go-datastore"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/kv"
)

func TestSeekEachFindsTheFirstRowAtOrAfterEachKey(t *testing.T) {
	const lastRow = 200
	db := check.Must(kv.Open(datastore.NewMapDatastore()))
	evenNumbers := kv.Table[int]("even")
	keyOf := func(number int) string { return fmt.Sprintf("%03d", number) }

	check.OK(t, db.Update(func(tx *kv.Tx) error {
		for number := 0; number <= lastRow; number += 2 {
			evenNumbers.Put(tx, "folder/"+keyOf(number), number)
		}
		evenNumbers.Put(tx, "other/000", -1)
		return nil
	}))

	// Small steps stay within one scan, and large steps start a new scan for each key.
	for _, step := range []int{1, 2, 7, 8, 9, 50} {
		var numbers []int
		for number := lastRow + 20; number >= 0; number -= step {
			numbers = append(numbers, number)
		}
		numbers = slices.Repeat(numbers, 2)

		var keys []string
		want := map[int]int{}
		for i, number := range numbers {
			keys = append(keys, keyOf(number))
			if number <= lastRow {
				want[i] = number + number%2
			}
		}

		got := map[int]int{}
		check.OK(t, seekEach(db, evenNumbers, "folder", keys, func(i int, row kv.Row[int]) { got[i] = row.Value }))
		check.Equal(t, got, want)
	}
}
