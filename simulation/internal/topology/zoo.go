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

// An element is a node or an edge as either format has it, with its keys in lower case.
type element struct {
	line  int
	attrs map[string]string
}

func (e element) first(keys ...string) string {
	for _, key := range keys {
		if value := strings.TrimSpace(e.attrs[key]); value != "" {
			return value
		}
	}
	return ""
}

type document struct {
	graph        element
	nodes, edges []element
}

// Read reads GraphML or GML, whichever the data is.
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
	if err == nil {
		err = g.addEdges(doc.edges, index)
	}
	return g, err
}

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
		if lat, lon := node.first("latitude", "lat"), node.first("longitude", "lon"); lat != "" || lon != "" {
			v.Place = parsePlace(lat, lon)
			if v.Place == nil {
				misplaced = append(misplaced, v.Name)
			}
		}
		index[id], g.Vertices = len(g.Vertices), append(g.Vertices, v)
	}
	g.Note(renamed, "Repeated labels are numbered")
	g.Note(junctions, "Junctions of hyperedges count as sites")
	g.Note(misplaced, "Coordinates that are not on the globe are ignored")
	return index, nil
}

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

// slug turns a label into a name that a member can have.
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

func (g *Graph) addEdges(edges []element, index map[string]int) error {
	var worded, unread []string
	for _, edge := range edges {
		a, knownA := index[edge.first("source")]
		b, knownB := index[edge.first("target")]
		if !knownA || !knownB {
			return fmt.Errorf("line %d: an edge joins %q and %q, which are not both nodes", edge.line, edge.first("source"), edge.first("target"))
		}
		var way Way
		label := strings.TrimSpace(edge.first("linkspeed") + edge.first("linkspeedunits"))
		label = cmp.Or(edge.first("linklabel", "linktype", "bandwidth"), label)
		remark := fmt.Sprintf("%s (%s)", g.LinkName(Link{A: a, B: b}), label)
		if bits, err := strconv.ParseFloat(edge.first("linkspeedraw"), 64); err == nil && bits >= 1 && bits < 1e18 {
			way.Rate = bits / 8
		} else if way.Rate = rateInWords(label); way.Rate > 0 {
			worded = append(worded, remark)
		} else if label != "" {
			unread = append(unread, remark)
		}
		if given := edge.first("latency", "delay"); given != "" {
			latency, err := units.ParseDuration(given)
			if err != nil {
				return fmt.Errorf("line %d: latency: %w", edge.line, err)
			}
			way.Latency = &latency
		}
		g.Join(a, b, way)
	}
	g.Note(worded, "Rates are read from labels, at the low end of any range")
	g.Note(unread, "Labels that name no rate are ignored")
	return nil
}

var (
	carrierPattern = regexp.MustCompile(`(?i)\b(OC|STM|STS|DS|T|E)-?(\d+)`)
	numberPattern  = regexp.MustCompile(`(?i)(?:(\d+)\s*[x*]\s*)?(\d+(?:\.\d+)?)(?:\s*-\s*[\d.]+)?\s*([kmgt])(?:b|ig|e\b|\b)`)
	// Carriers are in Mbit/s, optical ones for each of their number.
	optical = map[string]float64{"OC": 51.84, "STS": 51.84, "STM": 155.52}
	copper  = map[string]float64{"T1": 1.544, "DS1": 1.544, "T3": 44.736, "DS3": 44.736, "E1": 2.048, "E3": 34.368}
)

// rateInWords reads such labels as OC-192c, 2 x 10GE and <45Mb, in bytes a second; or returns zero.
func rateInWords(label string) float64 {
	if match := carrierPattern.FindStringSubmatch(label); match != nil {
		kind := strings.ToUpper(match[1])
		n, _ := strconv.ParseFloat(match[2], 64) // digits
		if mbit := optical[kind]*n + copper[kind+match[2]]; mbit > 0 && mbit < 1e12 {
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
