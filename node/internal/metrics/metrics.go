// Package metrics tells Prometheus about a site. No label holds a dataset, a path or a guest, so the number of
// series does not grow with the data.
package metrics

import (
	"maps"
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// maxValues is the most that a label has. The rest are added up under others, which can be no name.
const maxValues, otherValues = 256, "(others)"

// A Reading is one metric, now. It has a value for each value of its label, or one under "" if it has none.
type Reading struct {
	Name, Help, Label string
	Counter           bool
	Values            map[string]float64
}

// A Meter reads a site when it is asked to.
type Meter struct {
	read     func() []Reading
	requests *prometheus.CounterVec
	sent     *prometheus.SummaryVec
}

// New returns one.
func New(read func() []Reading) *Meter {
	return &Meter{
		read:     read,
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "ferry_http_requests_total", Help: "Requests on the HTTP port."}, []string{"code"}),
		sent:     prometheus.NewSummaryVec(prometheus.SummaryOpts{Name: "ferry_http_response_bytes", Help: "Bytes of the answers to those."}, nil),
	}
}

// Count counts the requests that a handler serves.
func (m *Meter) Count(next http.Handler) http.Handler {
	return promhttp.InstrumentHandlerCounter(m.requests, promhttp.InstrumentHandlerResponseSize(m.sent, next))
}

// Handler serves the metrics, with those of the process.
func (m *Meter) Handler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(m, m.requests, m.sent, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// Describe leaves the metrics unchecked, since they depend on the site.
func (*Meter) Describe(chan<- *prometheus.Desc) {}

// Collect implements [prometheus.Collector].
func (m *Meter) Collect(to chan<- prometheus.Metric) {
	for _, r := range m.read() {
		kind, labels := prometheus.GaugeValue, slices.DeleteFunc([]string{r.Label}, func(label string) bool { return label == "" })
		if r.Counter {
			kind = prometheus.CounterValue
		}
		desc := prometheus.NewDesc("ferry_"+r.Name, r.Help, labels, nil)
		for key, value := range limitValues(r.Values) {
			to <- prometheus.MustNewConstMetric(desc, kind, value, []string{key}[:len(labels)]...)
		}
	}
}

func limitValues(values map[string]float64) map[string]float64 {
	kept := map[string]float64{}
	for i, key := range slices.Sorted(maps.Keys(values)) {
		if i < maxValues {
			kept[key] += values[key]
		} else {
			kept[otherValues] += values[key]
		}
	}
	return kept
}
