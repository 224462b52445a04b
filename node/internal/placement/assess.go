package placement

import (
	"context"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/decide"
)

// An Assessment is the placement of one rule for one dataset, computed from fresh site reports.
type Assessment struct {
	decide.Placement
	Dataset catalog.Dataset
	// Weigh returns the bytes in some shards of the dataset.
	Weigh func(decide.Shards) int64
}

// Assess asks the sites how well some rules are met. It yields an Assessment for each rule and each dataset that the
// rule matches, grouped by dataset. The rules need not be in force, and no assignment changes.
func (s *Service) Assess(ctx context.Context, rules []decide.Rule) iter.Seq2[Assessment, error] {
	return func(yield func(Assessment, error) bool) {
		start := time.Now()
		sites := s.activeSites()
		index := newRuleIndex(rules)
		names, err := s.matchingNames(index.patterns)
		if err != nil {
			yield(Assessment{}, err)
			return
		}

		for batch := range slices.Chunk(names, batchLen) {
			var inquiries []*inquiry
			for _, name := range batch {
				if dataset, err := s.Catalog.Dataset(name); err == nil && !dataset.Withdrawn {
					inquiries = append(inquiries, s.newInquiry(ctx, dataset, index.rulesFor(name), sites))
				}
			}

			s.inquire(ctx, inquiries, start, (*inquiry).allRulesMet)
			if err := context.Cause(ctx); err != nil {
				yield(Assessment{}, err)
				return
			}
			if !yieldAssessments(inquiries, yield) {
				return
			}
		}
	}
}

// yieldAssessments yields every placement of some inquiries. It returns false if the consumer has stopped.
func yieldAssessments(inquiries []*inquiry, yield func(Assessment, error) bool) bool {
	for _, q := range inquiries {
		for _, p := range q.placements {
			if !yield(Assessment{Placement: p, Dataset: q.dataset, Weigh: q.sizeOf}, nil) {
				return false
			}
		}
	}
	return true
}

// allRulesMet reports whether the sites that have answered so far have every copy that the rules ask for.
func (q *inquiry) allRulesMet() bool {
	for _, p := range q.placements {
		if state, _ := p.State(q.dataset.Version); state != decide.RuleOK {
			return false
		}
	}
	return true
}

// A ruleIndex finds the rules for a dataset. It has to try only the patterns that have a wildcard.
type ruleIndex struct {
	byPattern map[catalog.Pattern][]decide.Rule
	patterns  []catalog.Pattern // Sorted.
	wildcards []catalog.Pattern
}

func newRuleIndex(rules []decide.Rule) ruleIndex {
	index := ruleIndex{byPattern: map[catalog.Pattern][]decide.Rule{}}
	for _, rule := range rules {
		index.byPattern[rule.Pattern] = append(index.byPattern[rule.Pattern], rule)
	}

	index.patterns = slices.Sorted(maps.Keys(index.byPattern))
	for _, pattern := range index.patterns {
		if hasWildcard(pattern) {
			index.wildcards = append(index.wildcards, pattern)
		}
	}
	return index
}

func (index ruleIndex) rulesFor(name catalog.Name) []decide.Rule {
	rules := slices.Clone(index.byPattern[catalog.Pattern(name)])
	for _, pattern := range index.wildcards {
		if pattern.Match(name) {
			rules = append(rules, index.byPattern[pattern]...)
		}
	}
	return rules
}
