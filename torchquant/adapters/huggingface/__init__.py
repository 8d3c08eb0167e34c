"""Hugging Face's PEFT and Trainer."""
