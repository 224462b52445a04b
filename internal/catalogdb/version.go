package catalogdb

import (
	"strings"

	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/errkind"
)

// A version is written as the first hex digits of its publication's ID. If a dataset has several concurrent heads, its
// version is a shorter prefix of each head's ID, joined by "+". Such a version can be cited before anyone has
// published on top of all the heads.
const (
	// versionLen is the number of digits in the version of a single head.
	versionLen = 16
	// joinedIDLen is the number of digits for each head in a joined version.
	joinedIDLen = 10
	// minIDPrefix is the fewest digits with which a user can name a publication.
	minIDPrefix = 6
	// maxJoinedIDs is the most heads that a version spells out.
	maxJoinedIDs = 64
)

// VersionAfter returns the version that consists of one publication and its ancestors. That is the version which the
// author had just after publishing.
func VersionAfter(publication chunk.Hash) Version { return Version(publication.String()[:versionLen]) }

// versionOf returns the version that consists of the given heads and their ancestors.
func versionOf(heads []head) Version {
	if len(heads) == 1 {
		return VersionAfter(heads[0].Rank.ID)
	}

	ids := make([]string, len(heads))
	for i, h := range heads {
		ids[i] = h.Rank.ID.String()[:joinedIDLen]
	}
	joined := strings.Join(ids, "+")
	if len(heads) > maxJoinedIDs { // this happens only while publications are still arriving
		return Version(chunk.Sum([]byte(joined)).String()[:versionLen])
	}
	return Version(joined)
}

// findHeads returns the publications that a version names. Each ID in the version may be abbreviated.
func findHeads(arrived map[chunk.Hash]historyEntry, version Version) ([]head, error) {
	var heads []head
	for prefix := range strings.SplitSeq(strings.ToLower(string(version)), "+") {
		isHex := strings.Trim(prefix, "0123456789abcdef") == ""
		if len(prefix) < minIDPrefix || !isHex || len(heads) == maxJoinedIDs {
			return nil, errkind.Invalid(
				"%.80q is not a version, which has at least %d hex digits; `ferry log` lists them",
				version, minIDPrefix)
		}

		var matches []head
		for id, e := range arrived {
			if strings.HasPrefix(id.String(), prefix) {
				matches = append(matches, e.head())
			}
		}
		if len(matches) == 0 {
			return nil, errkind.NotFound("it has no version %s; `ferry log` lists them", version)
		}
		if len(matches) > 1 {
			return nil, errkind.Invalid("several versions start with %s; give more digits", prefix)
		}
		heads = append(heads, matches[0])
	}
	return sortHeads(heads), nil
}
