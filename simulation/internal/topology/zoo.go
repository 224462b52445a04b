package topology

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/units"
)

// An element is a graph, a node or an edge of a GML or GraphML file. The keys of its attributes are in lower case.
type element struct {
	line  int
	attrs map[string]string
}

// first returns the value of the first of the given attributes that is not blank.
func (e element) first(keys ...string) string {
	for _, key := range keys {
		if value := strings.TrimSpace(e.attrs[key]); value != "" {
			return value
		}
	}
	return ""
}

// A document is a parsed GML or GraphML file.
type document struct {
	graph        element
	nodes, edges []element
}

// Read reads a graph from GraphML or GML. It detects the format from the data.
func Read(data []byte) (*Graph, error) {
	data, latin := fromLatin(data)
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}

	parse := parseGML
	if bytes.HasPrefix(bytes.TrimSpace(data), []byte("<")) {
		parse = parseGraphML
	}
	doc, err := parse(data)
	switch {
	case err != nil:
		return nil, err
	case len(doc.nodes) == 0:
		return nil, errors.New("it has no nodes; is it GraphML or GML?")
	case len(doc.nodes) > MaxVertices || len(doc.edges) > MaxLinks:
		return nil, fmt.Errorf("it is over the limit of %d nodes or %d edges", MaxVertices, MaxLinks)
	}

	g := &Graph{Name: doc.graph.first("label", "network", "name")}
	if latin {
		g.Notes = append(g.Notes, "The file is not UTF-8, and was read as Latin-1.")
	}
	index, err := g.addNodes(doc.nodes)
	if err != nil {
		return nil, err
	}
	if err := g.addEdges(doc.edges, index); err != nil {
		return nil, err
	}
	return g, nil
}

// addNodes adds a vertex with a unique name for each node. It returns the index of each vertex, by the node's id.
func (g *Graph) addNodes(nodes []element) (index map[string]int, err error) {
	index = map[string]int{}
	taken := map[string]bool{}
	var renamed, junctions, misplaced []string
	for _, node := range nodes {
		id := node.first("id")
		if _, repeated := index[id]; repeated || id == "" {
			return nil, fmt.Errorf("line %d: a node's id, %q, is missing or repeated", node.line, id)
		}

		base := slug(cmp.Or(node.first("label", "name"), id))
		v := Vertex{Name: base}
		for n := 2; taken[strings.ToLower(v.Name)]; n++ {
			v.Name = fmt.Sprintf("%s-%d", base, n)
		}
		taken[strings.ToLower(v.Name)] = true
		if v.Name != base {
			renamed = append(renamed, v.Name)
		}

		if country := node.first("country"); country != "" && len(country) <= trust.MaxTagValue {
			v.Tags = map[string]string{"country": country}
		}
		if node.first("hyperedge") == "1" {
			junctions = append(junctions, v.Name)
		}
		lat := node.first("latitude", "lat")
		lon := node.first("longitude", "lon")
		if lat != "" || lon != "" {
			v.Place = parsePlace(lat, lon)
			if v.Place == nil {
				misplaced = append(misplaced, v.Name)
			}
		}

		index[id] = len(g.Vertices)
		g.Vertices = append(g.Vertices, v)
	}

	g.Note(renamed, "Repeated labels are numbered")
	g.Note(junctions, "Junctions of hyperedges count as sites")
	g.Note(misplaced, "Coordinates that are not on the globe are ignored")
	return index, nil
}

// parsePlace returns nil if the coordinates are not numbers, or are not on the globe.
func parsePlace(lat, lon string) *Place {
	var p Place
	var latErr, lonErr error
	p.Lat, latErr = strconv.ParseFloat(lat, 64)
	p.Lon, lonErr = strconv.ParseFloat(lon, 64)
	if latErr != nil || lonErr != nil || !p.Valid() {
		return nil
	}
	return &p
}

// slug turns a label into a valid member name. It drops accents, joins words with hyphens, and leaves room for a
// number at the end.
func slug(label string) string {
	plain := strings.Map(func(r rune) rune {
		switch {
		case unicode.Is(unicode.Mn, r):
			return -1
		case r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r)):
			return r
		default:
			return ' '
		}
	}, norm.NFD.String(label))
	name := cmp.Or(strings.Join(strings.Fields(plain), "-"), "site")
	return name[:min(len(name), trust.MaxName-8)]
}

// addEdges adds a link for each edge. The index maps the ids of nodes to vertices.
func (g *Graph) addEdges(edges []element, index map[string]int) error {
	var rateFromLabel, labelIgnored []string
	for _, edge := range edges {
		source := edge.first("source")
		target := edge.first("target")
		a, knownA := index[source]
		b, knownB := index[target]
		if !knownA || !knownB {
			return fmt.Errorf("line %d: an edge joins %q and %q, which are not both nodes", edge.line, source, target)
		}

		direction := Direction{Rate: edge.rawRate()}
		if label := edge.rateLabel(); label != "" && direction.Rate == 0 {
			direction.Rate = rateInWords(label)
			name := fmt.Sprintf("%s (%s)", g.LinkName(Link{A: a, B: b}), label)
			if direction.Rate > 0 {
				rateFromLabel = append(rateFromLabel, name)
			} else {
				labelIgnored = append(labelIgnored, name)
			}
		}

		if given := edge.first("latency", "delay"); given != "" {
			latency, err := units.ParseDuration(given)
			if err != nil {
				return fmt.Errorf("line %d: latency: %w", edge.line, err)
			}
			direction.Latency = &latency
		}
		g.Join(a, b, direction)
	}

	g.Note(rateFromLabel, "Rates are read from labels, at the low end of any range")
	g.Note(labelIgnored, "Labels that name no rate are ignored")
	return nil
}

// rawRate returns an edge's LinkSpeedRaw in bytes a second, or zero if that attribute is missing or implausible.
func (e element) rawRate() float64 {
	bits, err := strconv.ParseFloat(e.first("linkspeedraw"), 64)
	if err == nil && bits >= 1 && bits < 1e18 {
		return bits / 8
	}
	return 0
}

// rateLabel returns the text that may describe an edge's rate in words.
func (e element) rateLabel() string {
	return cmp.Or(e.first("linklabel", "linktype", "bandwidth"), e.first("linkspeed")+e.first("linkspeedunits"))
}

var (
	// carrierPattern captures the kind and the level of a carrier, such as OC-192.
	carrierPattern = regexp.MustCompile(`(?i)\b(OC|STM|STS|DS|T|E)-?(\d+)`)
	// numberPattern captures an optional multiplier, a number and its prefix, as in "2 x 10GE" or "1-10Gbps".
	numberPattern = regexp.MustCompile(
		`(?i)(?:(\d+)\s*[x*]\s*)?(\d+(?:\.\d+)?)(?:\s*-\s*[\d.]+)?\s*([kmgt])(?:b|ig|e\b|\b)`)

	// opticalMbit is the rate of level 1 of each optical carrier, in Mbit/s. Level n is n times as fast.
	opticalMbit = map[string]float64{"OC": 51.84, "STS": 51.84, "STM": 155.52}
	// copperMbit is the rate of each copper carrier, in Mbit/s.
	copperMbit = map[string]float64{"T1": 1.544, "DS1": 1.544, "T3": 44.736, "DS3": 44.736, "E1": 2.048, "E3": 34.368}
)

// rateInWords returns the rate, in bytes a second, of a label such as "OC-192c", "2 x 10GE" or "<45Mb". It returns zero
// if the label names no rate.
func rateInWords(label string) float64 {
	if match := carrierPattern.FindStringSubmatch(label); match != nil {
		kind := strings.ToUpper(match[1])
		level, _ := strconv.ParseFloat(match[2], 64) // The pattern allows only digits.
		if mbit := opticalMbit[kind]*level + copperMbit[kind+match[2]]; mbit > 0 && mbit < 1e12 {
			return mbit * 1e6 / 8
		}
	}

	if match := numberPattern.FindStringSubmatch(label); match != nil {
		times, _ := strconv.Atoi(cmp.Or(match[1], "1"))
		if bits, err := units.ParseSize(match[2] + match[3]); err == nil {
			return float64(times) * float64(bits) / 8
		}
	}
	return 0
}
