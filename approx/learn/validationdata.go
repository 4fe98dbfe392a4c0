package learn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/nysstream/nysstream/approx/internal/trend"
	"github.com/nysstream/nysstream/approx/learn/internal/target"
	"github.com/nysstream/nysstream/approx/learn/internal/terms"
	"github.com/nysstream/nysstream/approx/learn/internal/validate"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/kernelgen"
	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// readValidationData reads the rows of the job's ValidationData that have labels, as the training rows were read.
func (p *Plan) readValidationData(ctx context.Context) (_ *validate.Data, err error) {
	format := p.job.Format
	format.Schema, format.LabelsFile, format.ColumnNames = new(p.schema()), "", nil
	in, err := dataset.Open(ctx, p.job.ValidationData, format)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, in.Close()) }()
	data, classes := &validate.Data{Batch: dataset.Batch{Start: []int{0}}}, places(p.labels.Classes)
	var values []float64
	for b, err := in.Next(); !errors.Is(err, io.EOF); b, err = in.Next() {
		if err != nil {
			return nil, err
		}
		const bytesPerEntry = 2 * 16 // twice, as they grow by appending
		release, err := p.space.Reserve(ctx, "the validation rows", bytesPerEntry*int64(len(b.Value)+b.Rows()*(p.targets.Outputs+len(p.terms.Terms))))
		if err != nil {
			return nil, err
		}
		p.cleanup = append(p.cleanup, func() error { release(); return nil })
		for row, text := range b.Labels {
			own, err := p.labels.parse(text, classes)
			if err != nil {
				return nil, fmt.Errorf("%s:%d: %w", in.Name(), b.Lines[row], err)
			}
			if own != nil {
				values = append(values, own...)
				validate.AppendRow(&data.Batch, b, row)
			}
		}
	}
	if len(values) == 0 {
		return nil, problem.New("no_labels", "%s has no labels, which %s needs: give it the training file's label column",
			in.Name(), problem.ValidationData)
	}
	data.Targets = target.New(p.targets.Classes, p.targets.Outputs, values, nil)
	data.Targets.Means = p.targets.Means // which the baseline predicts
	data.Targets.Trend, err = p.trendOf(p.terms, &data.Batch)
	return data, err
}

// trendOf returns a trend's columns at the rows of ValidationData.
func (p *Plan) trendOf(list terms.List, b *dataset.Batch) (columns trend.Columns, err error) {
	if list.Terms == nil || p.engine == nil { // without the rows, no ridge is tried on neighbours
		return columns, nil
	}
	values, err := readVariables(list, p.points(), &oneBatch{name: p.job.ValidationData}, b)
	return trend.Columns{Others: list.Expand(values)}, err
}

// parse returns the class or the numbers of a new row's label, or nil if it has none.
func (t *Targets) parse(text string, classes map[label]int) (values []float64, err error) {
	if class, known := findClass(classes, text); known {
		return []float64{float64(class)}, nil
	}
	parts := strings.Split(text, labelSeparator)
	for _, part := range parts {
		switch l := parseLabel(part); {
		case isMissing(part):
			return nil, nil
		case t.Task == Classify:
			return nil, fmt.Errorf("the label %.40q is no class of the training rows: correct it, or remove the row", text)
		case l.word != "" || len(parts) != max(1, len(t.Names)):
			return nil, fmt.Errorf("the label %.40q is not the number that the training rows have: correct it", part)
		default:
			values = append(values, l.number)
		}
	}
	return values, nil
}

// predictValidationData returns what the finished predictor makes of those rows.
func (p *Plan) predictValidationData(ctx context.Context, out *Predictor) (*validate.Predictions, error) {
	data, rule := p.validation.data, p.job.policy
	held := validate.NewPredictions(data.Targets, nil, data.Batch.Rows(), rule.RowsFor(rule.KeptRows, p.targets.Outputs))
	held.Begin(nil, data)
	return held, predictInto(ctx, held, out, p.dataRows(out, &data.Batch), everyRow(data.Batch.Rows()))
}

func (p *Plan) dataRows(out *Predictor, b *dataset.Batch) kernelgen.Rows {
	return &oneBatch{name: p.job.ValidationData, schema: out.Points().Schema(), batch: b}
}

func everyRow(size int) []int {
	rows := make([]int, size)
	for row := range rows {
		rows[row] = row
	}
	return rows
}

func (p *Plan) schema() dataset.Schema {
	if p.engine == nil {
		return p.job.Model.Extension.Points.Schema()
	}
	return p.points().Schema()
}
