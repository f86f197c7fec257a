/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The command line of an operator's tool: a command, its arguments and a flag.
 */
#ifndef COMMANDS_H
#define COMMANDS_H

#include "text.h"

/* A tool's list of these ends with an empty one.  What @needs means is up to the tool. */
struct command {
	const char *name, *arguments, *purpose;
	void (*run)(char **words, bool flag);
	int least, most, needs;
	const char *flag;
};

struct call {
	const struct command *command;
	char **words;
	bool flag;
};

static inline void print_usage(FILE *stream, const char *tool, const struct command *commands)
{
	const struct command *command;
	int width = 0;

	for (command = commands; command->name; command++) {
		int length = strlen(command->name) + 1 + strlen(command->arguments);

		if (length > width)
			width = length;
	}
	fprintf(stream, "usage: %s COMMAND\n\n", tool);
	for (command = commands; command->name; command++)
		fprintf(stream, "  %-*s  %s\n", width,
			text("%s %s", command->name, command->arguments), command->purpose);
	fprintf(stream, "\nSee %s(8).\n", tool);
}

/* Takes the command's one or two words off @words.  Returns NULL if there is no such. */
static inline const struct command *find_command(const struct command *commands, char ***words)
{
	const char *one = (*words)[0];
	const char *two = one && (*words)[1] ? text("%s %s", one, (*words)[1]) : NULL;

	for (const struct command *command = commands; command->name; command++) {
		bool is_two = strchr(command->name, ' ');

		if (same(command->name, is_two ? two : one)) {
			*words += 1 + is_two;
			return command;
		}
	}
	return NULL;
}

/* Leaves only the arguments in the call's words, and tells whether they suit its command. */
static inline bool take_flag(struct call *call)
{
	bool options = true;
	int count = 0;

	for (char **word = call->words; *word; word++) {
		if (!options || strncmp(*word, "--", 2))
			call->words[count++] = *word;
		else if (same(*word, "--"))
			options = false;
		else if (same(*word, call->command->flag))
			call->flag = true;
		else
			return false;
	}
	call->words[count] = NULL;
	return count >= call->command->least && count <= call->command->most;
}

/* Exits if @words ask for help, or are wrong. */
static inline struct call parse_call(const char *tool, const struct command *commands, char **words)
{
	struct call call = { .words = words };

	if (same(*words, "--help") || same(*words, "-h") || same(*words, "help")) {
		print_usage(stdout, tool, commands);
		exit(0);
	}
	call.command = find_command(commands, &call.words);
	if (!call.command) {
		print_usage(stderr, tool, commands);
		exit(2);
	}
	if (!take_flag(&call)) {
		fprintf(stderr, "usage: %s %s %s\n", tool, call.command->name,
			call.command->arguments);
		exit(2);
	}
	return call;
}

static inline void run_call(const struct call *call)
{
	call->command->run(call->words, call->flag);
	if (fflush(stdout) || ferror(stdout))
		fail("cannot write the output: %m");
}

#endif /* COMMANDS_H */
