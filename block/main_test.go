package block

import (
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

func TestMain(m *testing.M) { oracle.Main(m) }
