name: Dashboard

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

# One at a time, since each run adds to the results that the last one left.
concurrency:
  group: dashboard
  cancel-in-progress: false

jobs:
  benchmark:
    if: github.ref == 'refs/heads/main'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: pip install asv virtualenv matplotlib
      - name: Fetch the earlier results
        run: |
          if git show-ref --quiet --verify refs/remotes/origin/benchmark-results; then
            git worktree add -B benchmark-results .asv/results origin/benchmark-results
          else
            git worktree add --orphan -b benchmark-results .asv/results
          fi
      - name: Benchmark this commit
        # Runners have a different host name each time, which asv would take for another machine.
        run: |
          asv machine --yes --machine github-actions
          benchmarks/dashboard 'main^!' --machine github-actions
      - name: Keep the results
        working-directory: .asv/results
        run: |
          git config user.name "github-actions[bot]"
          git config user.email "github-actions[bot]@users.noreply.github.com"
          git add --all
          git diff --cached --quiet || git commit --message "Benchmark $GITHUB_SHA"
          git push origin benchmark-results
      - uses: actions/upload-pages-artifact@v3
        with:
          path: .asv/html

  publish:
    needs: benchmark
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v4
