package farfield

import (
	"context"

	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/pass"
)

// Cost measures work by the entries of a tile that take as long to compute and multiply by.
type Cost struct {
	// Product is the cost of a product, near tiles included. Build is that of finding the landmarks.
	Product, Build float64
	// Rank is the mean number of landmarks in the nodes that have any.
	Rank float64
}

// The costs of the steps, in entries.
const (
	pairCost   = 300  // of setting up a block between two far nodes
	sampleCost = 1500 // for each landmark of a node, of evaluating its sample
	// A decomposition takes candidates²·landmarks·decompositionCost, since the sample grows with the landmarks.
	decompositionCost = 0.25
)

// cost takes the number of landmarks in each node as given.
func (p *Partition) cost(rank func(*node) int) Cost {
	c, ranks, nodes := Cost{Product: float64(p.nearEntries)}, 0, 0
	for _, n := range p.nodes {
		own := rank(n)
		if own == 0 {
			continue
		}
		candidates := float64(p.rows(n))
		if !n.isLeaf() {
			candidates = float64(rank(n.left) + rank(n.right))
		}
		c.Product += float64(own) * max(candidates-float64(own), 0)
		c.Build += float64(own) * (sampleCost + decompositionCost*candidates*candidates)
		for i := 0; n.isTarget && i < len(n.far); i++ {
			c.Product += float64(pairCost + own*rank(n.far[i]))
		}
		ranks, nodes = ranks+own, nodes+1
	}
	c.Build += checkedRows*float64(p.rows(p.sources)) + tiling.Side*float64(p.points()) // the check, and the covers
	c.Rank = float64(ranks) / float64(max(nodes, 1))
	return c
}

// Try estimates the cost of the field from the ranks of a few leaves, without building it.
func (p *Partition) Try(ctx context.Context, space *pass.Workspace) (Cost, error) {
	const (
		// A node that is no leaf has innerGrowth times a leaf's rank, or fullGrowth times if leaves keep most of their points.
		innerGrowth, fullGrowth = 1.1, 2
	)
	b, err := p.newBuilder(ctx, space)
	if err != nil {
		return Cost{}, err
	}
	defer b.close()
	leafRank, err := b.leafRank(ctx, p.firstEffort())
	mean := float64(leafRank)
	growth := innerGrowth
	if mean > 0.85*tiling.Side {
		growth = fullGrowth
	}
	return p.cost(func(n *node) int {
		switch {
		case !n.hasFar():
			return 0
		case n.isLeaf():
			return leafRank
		}
		return int(growth * mean)
	}), err
}
