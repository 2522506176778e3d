// A C interface to a Stan model: Stan's own sampler, called as CmdStan calls it, and the gradient for nutpie.

#include <sstream>
#include <stan/io/empty_var_context.hpp>
#include <stan/io/json/json_data.hpp>
#include <stan/model/log_prob_grad.hpp>
#include <stan/model/model_base.hpp>
#include <stan/services/sample/hmc_nuts_dense_e_adapt.hpp>
#include <stan/services/sample/hmc_nuts_diag_e_adapt.hpp>

using stan::model::model_base;

model_base& new_model(stan::io::var_context& data, unsigned int seed, std::ostream* messages);

// Copies each draw to an array: Stan's seven statistics, and then the parameters.
struct Rows : stan::callbacks::writer {
  double* next;
  explicit Rows(double* out) : next(out) {}
  using writer::operator();
  void operator()(const std::vector<double>& row) override { next = std::copy(row.begin(), row.end(), next); }
};

extern "C" {

model_base* model_with_data(const char* text) {
  std::istringstream stream(text);
  stan::json::json_data data(stream);
  return &new_model(data, 0, nullptr);
}

// One chain from the unconstrained origin, at CmdStan's default settings.
int run_chain(model_base* model, int is_dense, int seed, int chain, int warmup, int draws, double* out) {
  thread_local stan::math::ChainableStack tape;
  stan::io::empty_var_context start;
  stan::callbacks::interrupt interrupt;
  stan::callbacks::logger logger;
  stan::callbacks::writer unused;
  Rows rows(out);
  using namespace stan::services::sample;
  if (is_dense) {
    return hmc_nuts_dense_e_adapt(*model, start, seed, chain, 0, warmup, draws, 1, false, 0, 1, 0, 10, 0.8,
                                  0.05, 0.75, 10, 75, 50, 25, interrupt, logger, unused, rows, unused);
  }
  return hmc_nuts_diag_e_adapt(*model, start, seed, chain, 0, warmup, draws, 1, false, 0, 1, 0, 10, 0.8, 0.05,
                               0.75, 10, 75, 50, 25, interrupt, logger, unused, rows, unused);
}

// These two have the signatures that nutpie calls. A positive result marks a point as impossible.
int64_t log_density(uint64_t size, const double* x, double* gradient, double* value, model_base* model) {
  thread_local stan::math::ChainableStack tape;
  Eigen::VectorXd point = Eigen::Map<const Eigen::VectorXd>(x, size), slopes;
  try {
    *value = stan::model::log_prob_grad<true, true>(*model, point, slopes);
  } catch (const std::domain_error&) {
    return 1;
  }
  std::copy(slopes.data(), slopes.data() + size, gradient);
  return std::isfinite(*value) && slopes.allFinite() ? 0 : 1;
}

int64_t copy_point(uint64_t size, uint64_t, const double* x, double* out, model_base*) {
  std::copy(x, x + size, out);
  return 0;
}
}
