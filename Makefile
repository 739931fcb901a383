# REANA_AUTHZ_TOOLS    where the pinned tools are installed
# REANA_AUTHZ_BIN      a binary to run instead of building one
# REANA_AUTHZ_OLD_BIN  for test-upgrade, a binary of OLD_RELEASE instead of building one
# PYTEST_ARGS          for example "-k envoy -x"
# BENCH_ARGS           for example "--only jwt --rounds 5"
# TEST_WORKERS         how many black-box tests run at once; 0 for a plain pytest
REANA_AUTHZ_TOOLS ?= $(CURDIR)/.tools
export REANA_AUTHZ_TOOLS
TEST_WORKERS ?= 4

VENV := $(REANA_AUTHZ_TOOLS)/venv/bin
RELEASE := $(or $(CARGO_TARGET_DIR),$(CURDIR)/target)/release/reana-authz
JS_LINT := $(REANA_AUTHZ_TOOLS)/js-lint
# Each has a place of its own, so they are installed side by side, the slowest first.
TEST_TOOLS := reana-client keycloak chromium jupyter dask reana-client-0.95 reana-0.9 reana-0.95 \
	postgres pgbouncer oidc oidc-agent prometheus nginx traefik kubernetes
# The commit of the last release.
OLD_RELEASE ?= ef2ba5b
# The modules that between them send every statement of the store.
STORE_TESTS := $(patsubst %,tests/test_%.py,cutoff export identities import link_lifetime linking \
	privileges provisioning releases upgrade)

.PHONY: help bench fuzz soak build demo demo-federation test test-unit test-black-box lint lint-rust lint-scripts
.PHONY: wheel test-wheel test-image test-hub test-schemas test-gateways
.PHONY: test-postgres-12 test-upgrade record-release
# The installers share one virtual environment.
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "%-18s%s\n", $$1, $$2 }' Makefile

build: ## Build the debug binary
ifndef REANA_AUTHZ_BIN
	@scripts/install-tools build
	cargo build --locked
endif

# Zig links against an older glibc than this machine's. Rust supports none before 2.17.
wheel: ## Build the Python package for Linux with glibc 2.17 or later, in dist/
	@scripts/install-tools build wheel
	rm -f dist/reana_authz-*.whl
	PATH="$(REANA_AUTHZ_TOOLS)/wheel/bin:$$PATH" \
		maturin build --release --zig --compatibility manylinux_2_17 --out dist

demo: build ## Run the service behind Envoy, until Ctrl-C
	@scripts/install-tools demo
	@"$(VENV)/python" -m devkit.demo

demo-federation: build ## Run two instances with a gateway between them, until Ctrl-C
	@scripts/install-tools demo
	@"$(VENV)/python" -m devkit.demo_federation

test: test-unit test-black-box test-postgres-12 ## Run all tests

test-unit: ## Run the Rust tests
	@scripts/install-tools build
	cargo test --locked

test-black-box: build ## Test the binary with real Envoy, PostgreSQL, reana-db and Keycloak
	@scripts/install-tools test
	@echo $(TEST_TOOLS) | xargs -n 1 -P 4 scripts/install-tools
ifdef PYTEST_ARGS
	"$(VENV)/python" -m pytest -n $(TEST_WORKERS) $(PYTEST_ARGS)
else
	"$(VENV)/python" -m pytest -n $(TEST_WORKERS) --ignore tests/test_faults.py
	@# These hold the service to its deadlines under load, so they get the machine to themselves.
	"$(VENV)/python" -m pytest tests/test_faults.py
endif

# REANA 0.9's schema stands for both, which keeps this short.
test-postgres-12: build ## Run the store's tests on PostgreSQL 12, which REANA bundles
	@scripts/install-tools test postgres postgres-12 pgbouncer reana-0.9 reana-0.95
	TEST_POSTGRES=12 "$(VENV)/python" -m pytest -n $(TEST_WORKERS) $(STORE_TESTS) \
		-k "not (sqlite or 0.95.0a13 or public_names)"

test-upgrade: build ## Upgrade from the last release and roll back, under load
	@scripts/install-tools test postgres reana-0.9
ifndef REANA_AUTHZ_OLD_BIN
	@scripts/install-tools release-$(OLD_RELEASE)
endif
	OLD_RELEASE=$(OLD_RELEASE) "$(VENV)/python" -m pytest -s tests/upgrade.py $(PYTEST_ARGS)

test-wheel: build wheel ## Install the wheel and a git URL with pip, and log in
	@scripts/install-tools test
	"$(VENV)/python" -m pytest tests/wheel.py $(PYTEST_ARGS)

test-image: build ## As root, build and run the image with buildah, on stand-ins for its bases
	@scripts/install-tools test buildah
	@echo "The base images and cargo are local stand-ins: nothing is pulled or compiled."
	"$(VENV)/python" -m pytest tests/image.py $(PYTEST_ARGS)

test-hub: build ## Log in at real JupyterHub, and use REANA's panel in Chromium
	@scripts/install-tools test
	@echo hub reana-client keycloak chromium reana-0.9 postgres | xargs -n 1 -P 4 scripts/install-tools
	"$(VENV)/python" -m pytest tests/hub.py $(PYTEST_ARGS)

test-schemas: ## Check the custom resources against their projects' schemas
	@scripts/install-tools test kubernetes crds
	"$(VENV)/python" -m pytest tests/custom_resources.py

test-gateways: build test-schemas ## Run the ingress cases on what Envoy Gateway makes of our manifests
	@scripts/install-tools postgres reana-0.9 egctl
	"$(VENV)/python" -m pytest tests/gateways.py $(PYTEST_ARGS)

record-release: ## Record what the commit RELEASE_COMMIT stores and offers, in tests/releases
	$(if $(RELEASE_COMMIT),,$(error name the commit in RELEASE_COMMIT))
	@scripts/install-tools test postgres reana-0.9 reana-0.95 release-$(RELEASE_COMMIT)
	REANA_AUTHZ_BIN="$(REANA_AUTHZ_TOOLS)/release-$(RELEASE_COMMIT)/reana-authz" PYTHONPATH=tests \
		"$(VENV)/python" -m releases.record tests/releases/$(RELEASE_COMMIT)

bench: ## Measure decisions and the import, on a release build
	@scripts/install-tools build test postgres reana-0.9
	cargo build --locked --release --bin reana-authz --examples
	REANA_AUTHZ_BIN="$(RELEASE)" "$(VENV)/python" -m benches.decisions $(BENCH_ARGS)
ifndef BENCH_ARGS
	REANA_AUTHZ_BIN="$(RELEASE)" "$(VENV)/python" -m benches.import_users
endif

soak: build ## Run the fault tests over and over, for SOAK_SECONDS (600)
	@scripts/install-tools test postgres reana-0.9
	"$(VENV)/python" -m pytest -s tests/soak.py

fuzz: ## Run each fuzz target for FUZZ_SECONDS (60)
	@scripts/install-tools build fuzz
	scripts/fuzz

lint: lint-rust lint-scripts ## Run all linters and type checkers

lint-rust: ## Run rustfmt and clippy
	@scripts/install-tools build rust-lint
	cargo fmt --check
	rustfmt --check fuzz/targets/*.rs
	cargo clippy --locked --all-targets -- -D warnings

lint-scripts: ## Check the Python, shell, Dockerfile and JavaScript
	@scripts/install-tools lint
	"$(VENV)/ruff" format --check benches deploy devkit python tests
	"$(VENV)/ruff" check benches deploy devkit python tests
	"$(VENV)/mypy"
	"$(VENV)/shellcheck" scripts/install-tools scripts/fuzz .ci/run
	"$(VENV)/hadolint" deploy/Dockerfile
	"$(JS_LINT)/node_modules/.bin/eslint" --config "$(JS_LINT)/eslint.config.js" \
		tests/oidc/*.js scripts/js-lint/*.js src/server/page/*.js
	"$(JS_LINT)/node_modules/.bin/tsc" --noEmit --allowJs --checkJs --skipLibCheck \
		--module nodenext --typeRoots "$(JS_LINT)/node_modules/@types" tests/oidc/*.js
	"$(JS_LINT)/node_modules/.bin/tsc" --noEmit --allowJs --checkJs --strict --skipLibCheck \
		--target es2022 --module es2022 src/server/page/*.js
