// Products, Cholesky factors, triangular solves and selections of columns for batches of small matrices, on the CPU.
// The first three work on square tiles that stay in registers, in a zero-padded copy of the operand.

#include <ATen/Dispatch.h>
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <type_traits>
#include <vector>

namespace {

#define UNROLLED _Pragma("GCC unroll 8")

#if defined(__AVX512F__)
constexpr int64_t REGISTER_BYTES = 64;
#elif defined(__AVX__)
constexpr int64_t REGISTER_BYTES = 32;
#else
constexpr int64_t REGISTER_BYTES = 16;
#endif

// The side of a tile. A row that is wider than a register goes through memory, which takes five times as long.
template <typename T>
constexpr int64_t SIDE = std::min<int64_t>(8, REGISTER_BYTES / sizeof(T));

template <int N>
using Count = std::integral_constant<int, N>;

template <typename T>
struct View {  // A matrix with any strides.
  T* data;
  int64_t rows, columns, down, across;

  T& operator()(int64_t i, int64_t j) const { return data[i * down + j * across]; }
  View transposed() const { return {data, columns, rows, across, down}; }
  View upside_down() const { return {data + (rows - 1) * down, rows, columns, -down, across}; }
  View reversed() const { return upside_down().transposed().upside_down().transposed(); }
};

template <typename T>
View<T> matrix(const at::Tensor& batch, int64_t index) {
  return {batch.data_ptr<T>() + index * batch.stride(0), batch.size(1), batch.size(2), batch.stride(1), batch.stride(2)};
}

template <typename T>
inline __attribute__((always_inline)) void copy(T* to, const T* from, int64_t count) {
  constexpr int64_t W = SIDE<T>;
  for (; count >= W; count -= W, to += W, from += W) {
    std::memcpy(to, from, W * sizeof(T));
    asm("" : "+r"(to));  // Or the loop becomes one call of memcpy, which costs more than copying a row this short.
  }
  for (int j = 0; j < W; ++j)
    if (j < count) to[j] = from[j];
}

template <typename T>
struct Panel {  // Rows of whole vectors.
  static constexpr int64_t W = SIDE<T>;
  typedef T Lanes __attribute__((vector_size(W * sizeof(T))));
  struct Cell { Lanes lanes; };
  int64_t tiles;
  Cell* cells;

  explicit Panel(View<T> source) : tiles((source.columns + W - 1) / W) {
    static thread_local std::vector<Cell> memory;
    const size_t size = (source.rows + W) * tiles;
    if (memory.size() < size) memory.resize(size);
    cells = memory.data();
    for (int64_t i = 0; i < source.rows; ++i) {
      at(i, tiles - 1) = Lanes{};
      T* row = &view()(i, 0);
      if (source.across == 1) copy(row, &source(i, 0), source.columns);
      else for (int64_t j = 0; j < source.columns; ++j) row[j] = source(i, j);
    }
    std::memset(cells + source.rows * tiles, 0, W * tiles * sizeof(Cell));
  }

  Lanes& at(int64_t i, int64_t tile) const { return cells[i * tiles + tile].lanes; }
  View<T> view() const { return {reinterpret_cast<T*>(cells), 0, 0, tiles * W, 1}; }

  // Calls work(tile, count) for runs of tiles from `tile` on. A run has enough sums to keep the multipliers busy.
  template <typename Work>
  void in_runs(int64_t tile, Work work) const {
    if constexpr (W < 8) {
      for (; tiles - tile > 4 || tiles - tile == 3; tile += 3) work(tile, Count<3>());
      for (; tiles - tile >= 2; tile += 2) work(tile, Count<2>());
    }
    for (; tile < tiles; ++tile) work(tile, Count<1>());
  }

  // sums[v][r] = the sum over k < depth of weights(first + r, k) * at(k, tile + v). Rows past the last repeat it.
  template <int V>
  inline __attribute__((always_inline)) void combine(
      Lanes (&sums)[V][W], View<T> weights, int64_t first, int64_t depth, int64_t tile) const {
    const T* rows[W];
    UNROLLED for (int r = 0; r < W; ++r) {
      rows[r] = &weights(std::min(first + r, weights.rows - 1), 0);
      UNROLLED for (int v = 0; v < V; ++v) sums[v][r] = Lanes{};
    }
    for (int64_t k = 0; k < depth; ++k) {
      Lanes row[V];
      UNROLLED for (int v = 0; v < V; ++v) {
        row[v] = at(k, tile + v);
#if defined(__AVX__) && !defined(__AVX512F__)
        asm("" : "+x"(row[v]));  // Or it is loaded again for each sum.
#endif
      }
      UNROLLED for (int r = 0; r < W; ++r)
        UNROLLED for (int v = 0; v < V; ++v) sums[v][r] += rows[r][k * weights.across] * row[v];
    }
  }

  // Forward substitution with `lower`, for the rows from `first` and the tiles from `start` on.
  void substitute(View<T> lower, int64_t first, int64_t start) const {
    const int64_t count = std::min(W, lower.rows - first);
    T inverses[W];
    for (int r = 0; r < count; ++r) inverses[r] = 1 / lower(first + r, first + r);
    in_runs(start, [&](int64_t tile, auto run) {
      constexpr int V = decltype(run)::value;
      Lanes sums[V][W];
      combine(sums, lower, first, first, tile);
      UNROLLED for (int r = 0; r < W; ++r) {
        if (r >= count) break;
        UNROLLED for (int v = 0; v < V; ++v) {
          const Lanes solved = (at(first + r, tile + v) - sums[v][r]) * inverses[r];
          at(first + r, tile + v) = solved;
          UNROLLED for (int s = r + 1; s < W; ++s)
            if (s < count) sums[v][s] += lower(first + s, first + r) * solved;
        }
      }
    });
  }

  // Factorises the diagonal tile at `first`, whose earlier rows are done. A pivot that is not positive gives NaN.
  void pivot(View<T> lower, int64_t first) const {
    Lanes sums[1][W];
    combine(sums, lower, first, first, first / W);
    for (int r = 0; r < std::min(W, lower.rows - first); ++r) {
      Lanes row = at(first + r, first / W) - sums[0][r];
      row *= row[r] > 0 ? 1 / std::sqrt(row[r]) : T(NAN);
      at(first + r, first / W) = row;
      for (int s = r + 1; s < W; ++s) sums[0][s] += row[s] * row;
    }
  }

  void copy_to(View<T> target) const {
    for (int64_t i = 0; i < target.rows; ++i) copy(&target(i, 0), &view()(i, 0), target.columns);
  }
};

template <typename T>
void multiply(View<T> left, View<T> right, View<T> out) {
  const Panel<T> panel(right);
  constexpr int64_t W = SIDE<T>;
  for (int64_t first = 0; first < out.rows; first += W)
    panel.in_runs(0, [&](int64_t tile, auto run) {
      constexpr int V = decltype(run)::value;
      typename Panel<T>::Lanes sums[V][W];
      panel.combine(sums, left, first, left.columns, tile);
      UNROLLED for (int r = 0; r < W; ++r) {
        if (first + r >= out.rows) break;
        UNROLLED for (int v = 0; v < V; ++v) {
          const auto sum = sums[v][r];
          const int64_t column = (tile + v) * W;
          if (column + W <= out.columns) std::memcpy(&out(first + r, column), &sum, sizeof sum);
          else copy(&out(first + r, column), reinterpret_cast<const T*>(&sum), out.columns - column);
        }
      }
    });
}

template <typename T>
void solve(View<T> lower, View<T> right, View<T> out) {
  const Panel<T> panel(right);
  for (int64_t first = 0; first < lower.rows; first += SIDE<T>) panel.substitute(lower, first, 0);
  panel.copy_to(out);
}

template <typename T>
bool factorise(View<T> symmetric, View<T> upper) {
  const Panel<T> panel(symmetric);
  const int64_t size = upper.rows;
  const View<T> lower{panel.view().data, size, size, 1, panel.view().down};
  for (int64_t first = 0; first < size; first += SIDE<T>) {
    panel.pivot(lower, first);
    panel.substitute(lower, first, first / SIDE<T> + 1);
  }
  panel.copy_to(upper);
  for (int64_t i = 1; i < size; ++i) std::memset(&upper(i, 0), 0, i * sizeof(T));
  return !std::isnan(upper(size - 1, size - 1));
}

template <typename Work>
void for_each_matrix(const at::Tensor& batch, Work work) {
  AT_DISPATCH_FLOATING_TYPES(batch.scalar_type(), "small_matrices", [&] {
    at::parallel_for(0, batch.size(0), 4, [&](int64_t begin, int64_t end) {
      for (int64_t index = begin; index < end; ++index)
        work([index](const at::Tensor& tensor) { return matrix<scalar_t>(tensor, index); });
    });
  });
}

at::Tensor product(const at::Tensor& left, const at::Tensor& right) {
  at::Tensor out = at::empty({left.size(0), left.size(1), right.size(2)}, left.options());
  for_each_matrix(out, [&](auto of) { multiply(of(left), of(right), of(out)); });
  return out;
}

// X with triangle X = right.
at::Tensor solution(const at::Tensor& triangle, const at::Tensor& right, bool upper) {
  at::Tensor out = at::empty(right.sizes(), right.options());
  for_each_matrix(out, [&](auto of) {
    if (upper) solve(of(triangle).reversed(), of(right).upside_down(), of(out).upside_down());
    else solve(of(triangle), of(right), of(out));
  });
  return out;
}

// U with U' U = symmetric, from its upper triangle; all NaN where there is none.
at::Tensor upper_factor(const at::Tensor& symmetric) {
  at::Tensor out = at::empty(symmetric.sizes(), symmetric.options());
  for_each_matrix(out, [&](auto of) {
    if (const auto upper = of(out); !factorise(of(symmetric), upper)) std::fill_n(upper.data, upper.rows * upper.rows, NAN);
  });
  return out;
}

// The columns in `index`, each of which must be below `size`.
std::vector<int64_t> columns_of(const at::Tensor& index, int64_t size) {
  std::vector<int64_t> columns(index.size(0));
  const int64_t* data = index.const_data_ptr<int64_t>();
  for (size_t j = 0; j < columns.size(); ++j) {
    columns[j] = data[j * index.stride(0)];
    TORCH_CHECK_INDEX(columns[j] >= 0 && columns[j] < size, "index ", columns[j], " is out of range for size ", size);
  }
  return columns;
}

at::Tensor gathered(const at::Tensor& rows, const at::Tensor& index) {
  const auto columns = columns_of(index, rows.size(2));
  at::Tensor out = at::empty({rows.size(0), rows.size(1), index.size(0)}, rows.options());
  for_each_matrix(out, [&](auto of) {
    const auto from = of(rows), to = of(out);
    for (int64_t i = 0; i < to.rows; ++i)
      for (int64_t j = 0; j < to.columns; ++j) to(i, j) = from(i, columns[j]);
  });
  return out;
}

// The adjoint of `gathered`.
at::Tensor scattered(const at::Tensor& rows, const at::Tensor& index, int64_t size) {
  const auto columns = columns_of(index, size);
  at::Tensor out = at::empty({rows.size(0), rows.size(1), size}, rows.options());
  for_each_matrix(out, [&](auto of) {
    const auto from = of(rows), to = of(out);
    std::fill_n(to.data, to.rows * to.columns, 0);
    for (int64_t i = 0; i < from.rows; ++i)
      for (int64_t j = 0; j < from.columns; ++j) to(i, columns[j]) += from(i, j);
  });
  return out;
}

}  // namespace

TORCH_LIBRARY_IMPL(torchassim, CPU, library) {
  library.impl("product", product);
  library.impl("solution", solution);
  library.impl("upper_factor", upper_factor);
  library.impl("gathered", gathered);
  library.impl("scattered", scattered);
}
