// SPDX-License-Identifier: GPL-2.0
/*
 * All work on the files is done in child processes, so that this one can still
 * report when one of them hangs, takes a SIGBUS or is killed.
 */
#include "fscheck.h"

#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>

#define TICKS_PER_SECOND	4
#define KILL_WAIT_TICKS		(10 * TICKS_PER_SECOND)

static sigset_t signals;
static pid_t children[MAX_PROCESSES];
static int alive;

/* The children inherit the mask, and so finish their operations when a signal ends the run. */
void supervise_init(void)
{
	signal(SIGCHLD, SIG_DFL);
	sigemptyset(&signals);
	sigaddset(&signals, SIGCHLD);
	sigaddset(&signals, SIGHUP);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigprocmask(SIG_BLOCK, &signals, NULL);
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static pid_t spawn(void (*job)(int), int argument)
{
	pid_t parent = getpid(), child = fork();
	int null;

	if (child < 0)
		err(FAILED, "fork");
	if (child)
		return child;

	prctl(PR_SET_PDEATHSIG, SIGKILL);
	if (getppid() != parent)
		_exit(FAILED);
	/* A child that is stuck in the kernel must not keep our reader waiting. */
	null = must(open("/dev/null", O_RDWR), "open /dev/null");
	for (int fd = 0; fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	job(argument);
	_exit(PASSED);
}

/* Wait for a signal.  Returns whether a whole tick has passed without one. */
static bool tick(void)
{
	const struct timespec length = { .tv_nsec = 1000000000 / TICKS_PER_SECOND };
	int signal = sigtimedwait(&signals, NULL, &length);

	if (signal > 0 && signal != SIGCHLD)
		order_stop();
	return signal < 0;
}

static enum status outcome(int process, int status)
{
	FILE *out;

	if (WIFEXITED(status))
		return WEXITSTATUS(status);
	out = begin_failure(process);
	fprintf(out, "the process was killed: %s\n", strsignal(WTERMSIG(status)));
	fclose(out);
	return FAILED;
}

static enum status reap(void)
{
	enum status result = PASSED;
	int status;

	for (int process = 0; process < MAX_PROCESSES; process++) {
		if (!children[process] || waitpid(children[process], &status, WNOHANG) <= 0)
			continue;
		children[process] = 0;
		alive--;
		result = outcome(process, status) ?: result;
	}
	return result;
}

static enum status give_up(void)
{
	int process = alive > 1 || !children[0] ? order_slowest() : 0;
	FILE *out = begin_failure(process), *stack;
	char line[256];

	fprintf(out, "it has not ended after %d s\n", options.patience);
	snprintf(line, sizeof(line), "/proc/%d/stack", children[process]);
	stack = fopen(line, "r");
	while (stack && fgets(line, sizeof(line), stack))
		fprintf(out, "  %s", line);
	if (stack)
		fclose(stack);
	fclose(out);
	return FAILED;
}

static void kill_children(void)
{
	for (int process = 0; process < MAX_PROCESSES; process++)
		if (children[process])
			kill(children[process], SIGKILL);
	for (int ticks = 0; alive && ticks < KILL_WAIT_TICKS; reap())
		ticks += tick();
}

/* Run job(first), job(first + 1)... side by side, and ask them to stop after so long, if not 0. */
enum status supervise(void (*job)(int), int first, int count, double seconds)
{
	double deadline = now() + seconds;
	enum status status = PASSED;
	uint64_t done = 0;
	int idle_ticks = 0;

	for (alive = 0; alive < count; alive++)
		children[alive] = spawn(job, first + alive);

	while (alive && status == PASSED) {
		idle_ticks += tick();
		if (seconds && now() >= deadline)
			order_stop();
		if (done != operations_done()) {
			done = operations_done();
			idle_ticks = 0;
		}
		status = reap();
		if (alive && status == PASSED && idle_ticks > options.patience * TICKS_PER_SECOND)
			status = give_up();
	}
	kill_children();
	return status;
}
