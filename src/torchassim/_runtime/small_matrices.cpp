// Products, Cholesky factors and triangular solves for batches of small matrices, on the CPU.
// All three work on 8-by-8 tiles that stay in registers, in a zero-padded copy of the operand.

#include <ATen/Dispatch.h>
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include <cmath>
#include <cstring>
#include <vector>

namespace {

constexpr int64_t W = 8;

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
void copy(T* to, const T* from, int64_t count) {
  for (; count >= W; count -= W, to += W, from += W) {
    std::memcpy(to, from, W * sizeof(T));
    asm("" : "+r"(to));  // Or the loop becomes one call of memcpy, which costs more than copying a row this short.
  }
  for (int j = 0; j < W; ++j)
    if (j < count) to[j] = from[j];
}

template <typename T>
struct Panel {  // Rows of whole vectors.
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

  // sums[r] = the sum over k < depth of weights(first + r, k) * at(k, tile). Rows past the last repeat it.
  inline __attribute__((always_inline)) void combine(
      Lanes (&sums)[W], View<T> weights, int64_t first, int64_t depth, int64_t tile) const {
    const T* rows[W];
    for (int r = 0; r < W; ++r) sums[r] = Lanes{}, rows[r] = &weights(std::min(first + r, weights.rows - 1), 0);
    for (int64_t k = 0; k < depth; ++k) {
      const Lanes row = at(k, tile);
#pragma GCC unroll 8
      for (int r = 0; r < W; ++r) sums[r] += rows[r][k * weights.across] * row;
    }
  }

  // Forward substitution with `lower`, for one tile of the rows from `first`.
  void substitute(View<T> lower, int64_t first, int64_t tile) const {
    Lanes sums[W];
    combine(sums, lower, first, first, tile);
    const int64_t count = std::min(W, lower.rows - first);
#pragma GCC unroll 8
    for (int r = 0; r < W; ++r) {
      if (r >= count) break;
      const Lanes solved = (at(first + r, tile) - sums[r]) * (1 / lower(first + r, first + r));
      at(first + r, tile) = solved;
#pragma GCC unroll 8
      for (int s = r + 1; s < W; ++s)
        if (s < count) sums[s] += lower(first + s, first + r) * solved;
    }
  }

  // Factorises the diagonal tile at `first`, whose earlier rows are done. A pivot that is not positive gives NaN.
  void pivot(View<T> lower, int64_t first) const {
    Lanes sums[W];
    combine(sums, lower, first, first, first / W);
    for (int r = 0; r < std::min(W, lower.rows - first); ++r) {
      Lanes row = at(first + r, first / W) - sums[r];
      row *= row[r] > 0 ? 1 / std::sqrt(row[r]) : T(NAN);
      at(first + r, first / W) = row;
      for (int s = r + 1; s < W; ++s) sums[s] += row[s] * row;
    }
  }

  void copy_to(View<T> target) const {
    for (int64_t i = 0; i < target.rows; ++i) copy(&target(i, 0), &view()(i, 0), target.columns);
  }
};

template <typename T>
void multiply(View<T> left, View<T> right, View<T> out) {
  const Panel<T> panel(right);
  typename Panel<T>::Lanes sums[W];
  for (int64_t first = 0; first < out.rows; first += W)
    for (int64_t tile = 0; tile < panel.tiles; ++tile) {
      panel.combine(sums, left, first, left.columns, tile);
      const int64_t width = std::min(W, out.columns - tile * W);
      for (int r = 0; r < std::min(W, out.rows - first); ++r)
        copy(&out(first + r, tile * W), reinterpret_cast<T*>(&sums[r]), width);
    }
}

template <typename T>
void solve(View<T> lower, View<T> right, View<T> out) {
  const Panel<T> panel(right);
  for (int64_t first = 0; first < lower.rows; first += W)
    for (int64_t tile = 0; tile < panel.tiles; ++tile) panel.substitute(lower, first, tile);
  panel.copy_to(out);
}

template <typename T>
bool factorise(View<T> symmetric, View<T> upper) {
  const Panel<T> panel(symmetric);
  const int64_t size = upper.rows;
  const View<T> lower{panel.view().data, size, size, 1, panel.view().down};
  for (int64_t first = 0; first < size; first += W) {
    panel.pivot(lower, first);
    for (int64_t tile = first / W + 1; tile < panel.tiles; ++tile) panel.substitute(lower, first, tile);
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

}  // namespace

TORCH_LIBRARY_IMPL(torchassim, CPU, library) {
  library.impl("product", product);
  library.impl("solution", solution);
  library.impl("upper_factor", upper_factor);
}
