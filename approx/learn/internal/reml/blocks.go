package reml

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"

	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/parallel"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/internal/tiling"
	"github.com/nysstream/nysstream/internal/tree"
	"github.com/nysstream/nysstream/pass"
)

// A block is one factor of Vecchia's likelihood: the density of its members, given their neighbours.
type block struct {
	rows    []int32 // the neighbours, and then the members
	members int
	// weight is the number of blocks that this one stands for in a sample.
	weight float64
}

// A layout says how to cut the rows into blocks.
//
// The rows are shuffled. The first few form one block, and each further level doubles the rows that have been dealt, so that
// the levels see ever finer detail. A level is cut into clusters of near rows. A cluster is conditioned on the nearest rows
// of earlier levels and earlier clusters. Near rows share most of those, so they share a factorisation (Guinness, 2018).
type layout struct {
	first, members, neighbours int
	seed                       uint64
}

// blocks returns the blocks for the points z. If most is positive, it is the size of a sample from each level.
func (l layout) blocks(ctx context.Context, space *pass.Workspace, z linalg.Mat, most int) ([]block, error) {
	rng, sequence := rand.New(rand.NewPCG(l.seed, 7)), make([]int32, z.Rows)
	for i := range sequence {
		sequence[i] = int32(i)
	}
	rng.Shuffle(len(sequence), func(i, j int) { sequence[i], sequence[j] = sequence[j], sequence[i] })
	blocks := []block{{rows: sequence[:min(l.first, z.Rows)], members: min(l.first, z.Rows), weight: 1}}
	for lo := l.first; lo < z.Rows; lo *= 2 {
		hi := min(2*lo, z.Rows)
		clusters := appendClusters(nil, z, slices.Clone(sequence[lo:hi]), l.members)
		rng.Shuffle(len(clusters), func(i, j int) { clusters[i], clusters[j] = clusters[j], clusters[i] })
		copy(sequence[lo:hi], slices.Concat(clusters...))
		level, err := l.level(ctx, space, z, sequence[:hi], clusters, most)
		if err != nil {
			return nil, err
		}
		blocks = append(blocks, level...)
	}
	return blocks, nil
}

// appendClusters halves the rows along their widest coordinate until no more than size are together.
func appendClusters(clusters [][]int32, z linalg.Mat, rows []int32, size int) [][]int32 {
	if len(rows) <= size {
		return append(clusters, rows)
	}
	widest, width := 0, 0.0
	for f := range z.Cols {
		lo, hi := z.At(int(rows[0]), f), z.At(int(rows[0]), f)
		for _, row := range rows {
			lo, hi = min(lo, z.At(int(row), f)), max(hi, z.At(int(row), f))
		}
		if hi-lo > width {
			widest, width = f, hi-lo
		}
	}
	slices.SortFunc(rows, func(a, b int32) int { return cmp.Compare(z.At(int(a), widest), z.At(int(b), widest)) })
	half := tiling.Count(len(rows), size) / 2 * size
	return appendClusters(appendClusters(clusters, z, rows[:half], size), z, rows[half:], size)
}

// level returns the blocks of the clusters with which the sequence ends.
func (l layout) level(ctx context.Context, space *pass.Workspace, z linalg.Mat, sequence []int32, clusters [][]int32, most int,
) ([]block, error) {
	index, err := newIndex(ctx, space, z, sequence)
	if err != nil {
		return nil, err
	}
	var spans []tiling.Span // of the sampled clusters, in the sequence
	end, taken, every := len(sequence), 0, 1
	if most > 0 {
		every = tiling.Count(len(clusters), most)
	}
	for i, cluster := range slices.Backward(clusters) {
		if i%every == every/2 {
			spans, taken = append(spans, tiling.Span{Lo: end - len(cluster), Hi: end}), taken+len(cluster)
		}
		end -= len(cluster)
	}
	blocks, searches := make([]block, len(spans)), make([]tree.Search, space.Threads())
	return blocks, parallel.Each(ctx, len(searches), len(spans), func(worker, i int) error {
		members := sequence[spans[i].Lo:spans[i].Hi]
		rows := append(index.earlier(&searches[worker], spans[i], l), members...)
		blocks[i] = block{rows: rows, members: len(members), weight: float64(len(sequence)-end) / float64(taken)}
		return nil
	})
}

// An index finds the nearest earlier rows of a sequence.
type index struct {
	*tree.Index
	z        linalg.Mat
	sequence []int32
	ranks    []int32 // of the tree's points, in the sequence
}

func newIndex(ctx context.Context, space *pass.Workspace, z linalg.Mat, sequence []int32) (*index, error) {
	points := gather(linalg.New(len(sequence), z.Cols), z, sequence)
	ranks, err := tree.Order(ctx, tall.Wrap(space, points), space.Threads())
	if err != nil {
		return nil, err
	}
	var leaves []tree.Leaf
	var buffer []float64
	for part := range slices.Chunk(ranks, tiling.Side) {
		leaves = append(leaves, tree.NewLeaf(gather(linalg.Scratch(&buffer, len(part), z.Cols), points, part)))
	}
	return &index{tree.NewIndex(leaves), z, sequence, ranks}, nil
}

// earlier returns the neighbours of a cluster: each member's nearest earlier row, then each one's second nearest, and so on.
func (x *index) earlier(search *tree.Search, cluster tiling.Span, l layout) []int32 {
	type neighbour struct {
		row      int32
		distance float64
	}
	first, each := x.z.Row(int(x.sequence[cluster.Lo])), l.neighbours/2
	search.Focus(x.Index, tree.Point(first), first)
	lists := make([][]neighbour, cluster.Len())
	var found []int32
	for i, member := range x.sequence[cluster.Lo:cluster.Hi] {
		own := x.z.Row(int(member))
		found = search.Nearest(found[:0], own, each, x.ranks, int32(cluster.Lo))
		lists[i] = make([]neighbour, len(found))
		for j, place := range found {
			row := x.sequence[x.ranks[place]]
			lists[i][j] = neighbour{row, linalg.SquaredDistance(own, x.z.Row(int(row)))}
		}
		slices.SortFunc(lists[i], func(a, b neighbour) int { return cmp.Compare(a.distance, b.distance) })
	}
	rows := make([]int32, 0, l.neighbours+l.members)
	for j := range each {
		for _, list := range lists {
			if j < len(list) && len(rows) < l.neighbours && !slices.Contains(rows, list[j].row) {
				rows = append(rows, list[j].row)
			}
		}
	}
	return rows
}

// gather fills out with the listed rows of a, and returns it.
func gather(out, a linalg.Mat, rows []int32) linalg.Mat {
	for i, row := range rows {
		copy(out.Row(i), a.Row(int(row)))
	}
	return out
}
