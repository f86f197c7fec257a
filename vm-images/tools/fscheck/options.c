// SPDX-License-Identifier: GPL-2.0
/* The command line: reading it, and writing one that repeats a run. */
#include "fscheck.h"

#include <ctype.h>
#include <getopt.h>

#define MIN_FILE_SIZE	(128 << 10)

struct options options = {
	.seed = 1,
	.operations = UNLIMITED,
	.patience = 120,
	.processes = 1,
	.files = 4,
	.file_size = 1 << 20,
};

static const char usage[] =
	"usage: fscheck [OPTION]... FOLDER\n"
	"  --seed=N           chooses the operations (1)\n"
	"  --operations=N     stop after so many\n"
	"  --seconds=S        stop after so long; SIGTERM, SIGINT and SIGHUP stop it too\n"
	"  --processes=N      that share the files (1)\n"
	"  --files=N          (4)\n"
	"  --file-size=BYTES  the most that a file grows to (1048576)\n"
	"  --remount=COMMAND  unmount FOLDER's file system at times; COMMAND mounts it again\n"
	"  --cgroup=PATH      run in this cgroup, and use its memory.reclaim\n"
	"  --skip=A,B         leave out these operations\n"
	"  --patience=S       fail if no operation ends for so long (120)\n"
	"  --trace            list every operation in the report\n";

static const struct option known[] = {
	{ "seed", required_argument, NULL, 's' },
	{ "operations", required_argument, NULL, 'n' },
	{ "seconds", required_argument, NULL, 't' },
	{ "processes", required_argument, NULL, 'p' },
	{ "files", required_argument, NULL, 'f' },
	{ "file-size", required_argument, NULL, 'z' },
	{ "remount", required_argument, NULL, 'r' },
	{ "cgroup", required_argument, NULL, 'c' },
	{ "skip", required_argument, NULL, 'k' },
	{ "patience", required_argument, NULL, 'w' },
	{ "trace", no_argument, NULL, 'v' },
	{ "help", no_argument, NULL, 'h' },
	{ }
};

static uint64_t whole_number(const char *name, uint64_t least, uint64_t most)
{
	uint64_t value;
	char *end;

	errno = 0;
	value = strtoull(optarg, &end, 10);
	if (!isdigit((unsigned char)*optarg) || *end || errno || value < least || value > most)
		errx(BAD_USAGE, "--%s takes a whole number from %ju to %ju, not '%s'",
		     name, least, most, optarg);
	return value;
}

static double duration(const char *name)
{
	char *end;
	double value = strtod(optarg, &end);

	if (*end || !(value > 0 && value < 1e9))
		errx(BAD_USAGE, "--%s takes a number above 0, not '%s'", name, optarg);
	return value;
}

static const char *text(const char *name)
{
	if (!*optarg)
		errx(BAD_USAGE, "--%s is empty", name);
	return optarg;
}

static void set_option(int letter, const char *name)
{
	switch (letter) {
	case 's':
		options.seed = whole_number(name, 0, UINT64_MAX);
		break;
	case 'n':
		options.operations = whole_number(name, 1, UINT64_MAX);
		break;
	case 't':
		options.seconds = duration(name);
		break;
	case 'p':
		options.processes = whole_number(name, 1, MAX_PROCESSES);
		break;
	case 'f':
		options.files = whole_number(name, 2, MAX_FILES);
		break;
	case 'z':
		options.file_size = whole_number(name, MIN_FILE_SIZE, MAX_FILE_SIZE);
		break;
	case 'r':
		options.remount = text(name);
		break;
	case 'c':
		options.cgroup = text(name);
		break;
	case 'k':
		options.skip = text(name);
		break;
	case 'w':
		options.patience = whole_number(name, 1, 1000000);
		break;
	case 'v':
		options.trace = true;
		break;
	case 'h':
		fputs(usage, stdout);
		exit(PASSED);
	default:
		fputs(usage, stderr);
		exit(BAD_USAGE);
	}
}

static enum kind kind_named(const char *name)
{
	for (int kind = 0; kind < KINDS; kind++)
		if (!strcmp(name, op_types[kind].name))
			return kind;

	fprintf(stderr, "fscheck: --skip: no operation is called '%s'.  Valid:", name);
	for (int kind = 0; kind < KINDS; kind++)
		fprintf(stderr, " %s", op_types[kind].name);
	fputc('\n', stderr);
	exit(BAD_USAGE);
}

static void mark_skipped(void)
{
	char *list = options.skip ? strdupa(options.skip) : NULL;

	while (list)
		availability[kind_named(strsep(&list, ","))] = SKIPPED;
	if (availability[READ] == SKIPPED)
		errx(BAD_USAGE, "--skip: read cannot be left out");
	if (availability[WRITE] == SKIPPED && availability[DIRECT_WRITE] == SKIPPED)
		errx(BAD_USAGE, "--skip: write and direct_write cannot both be left out");
	if (!options.remount)
		availability[REMOUNT] = SKIPPED;
	if (!options.cgroup)
		availability[RECLAIM] = SKIPPED;
}

void parse_options(int argc, char **argv)
{
	int letter, index = 0;

	while ((letter = getopt_long(argc, argv, "", known, &index)) != -1)
		set_option(letter, known[index].name);
	if (optind != argc - 1) {
		warnx("name one folder to work in");
		fputs(usage, stderr);
		exit(BAD_USAGE);
	}
	mark_skipped();
	options.folder = realpath(argv[optind], NULL);
	if (!options.folder)
		err(BAD_USAGE, "%s", argv[optind]);
}

static void print_quoted(FILE *out, const char *prefix, const char *word)
{
	if (!word)
		return;
	fprintf(out, " %s'", prefix);
	for (; *word; word++) {
		if (*word == '\'')
			fputs("'\\''", out);
		else
			fputc(*word, out);
	}
	fputc('\'', out);
}

void print_command(FILE *out, uint64_t operations)
{
	fprintf(out, "fscheck --seed=%ju --operations=%ju --processes=%d --files=%d --file-size=%jd",
		options.seed, operations, options.processes, options.files, options.file_size);
	print_quoted(out, "--remount=", options.remount);
	print_quoted(out, "--cgroup=", options.cgroup);
	print_quoted(out, "--skip=", options.skip);
	print_quoted(out, "", options.folder);
	fputc('\n', out);
}
