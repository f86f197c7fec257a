# docs/nightly.md says how to set up the runner.
name: Nightly

# Never for a pull request: that would run a stranger's code on your own machine.
on:
  schedule:
    - cron: "17 21 * * *"
  workflow_dispatch:
    inputs:
      accept:
        description: Run nothing, and make the night with this number the baseline
        type: string
        required: false

permissions:
  contents: read

# Two at once would spoil each other's timings.
concurrency:
  group: nightly
  cancel-in-progress: false

defaults:
  run:
    shell: bash

jobs:
  nightly:
    runs-on: [self-hosted, linux, x64, kvm]
    # An hour more than the budget.
    timeout-minutes: 600
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      - name: Find the history
        env:
          CHOSEN: ${{ vars.PAGECOMMONS_HISTORY }}
        # It is outside the workspace, which each checkout cleans.
        run: |
          echo "HISTORY=${CHOSEN:-$HOME/pagecommons-history}" >>"$GITHUB_ENV"
          touch "$RUNNER_TEMP/began"

      - name: Accept a baseline
        if: inputs.accept
        env:
          NIGHT: ${{ inputs.accept }}
        run: ./invoke --no-install baseline.accept --history "$HISTORY" --night "$NIGHT"

      - name: Prune the cache
        if: ${{ !inputs.accept }}
        continue-on-error: true
        # Long enough to keep the images and data of the cases that wait for their turn.
        run: ./invoke --no-install clean --days 14

      - name: Run the night
        if: ${{ !inputs.accept }}
        run: |
          status=0
          ./invoke --no-install nightly --history "$HISTORY" --keep 60 --budget 9 --accel kvm || status=$?
          case $status in
            0) ;;
            2) echo "::error title=Test failure::A build, a test, the soak, a mutant or an experiment failed" ;;
            3) echo "::error title=Regression::A figure is worse than its baseline" ;;
            4) echo "::error title=No verdict::A baseline no longer fits, or the budget left too much out" ;;
            *) echo "::error title=Broken runner::This machine could not do the work" ;;
          esac
          exit "$status"

      - name: Gather the reports
        if: ${{ always() && !inputs.accept }}
        # If the night could not start, the latest is an earlier one.
        run: |
          if [ "$HISTORY/latest/night.json" -nt "$RUNNER_TEMP/began" ]; then
            cat "$HISTORY/latest/summary.md" >>"$GITHUB_STEP_SUMMARY"
            cp -R "$HISTORY/latest/." "$RUNNER_TEMP/night"
            cp "$HISTORY/trend.html" "$RUNNER_TEMP/night"
          fi

      - uses: actions/upload-artifact@v4
        if: ${{ always() && !inputs.accept }}
        with:
          name: night
          path: ${{ runner.temp }}/night
          if-no-files-found: ignore
          retention-days: 14
